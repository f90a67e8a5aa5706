import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { createLogger } from "../log.ts";
import { readCsr } from "./csr.ts";
import { PkiError } from "./errors.ts";
import type { IssueRequest } from "./issuer.ts";
import { generateKey } from "./keys.ts";
import { CertificateManager, type Credential, type ManagerOptions } from "./manager.ts";
import { makeCa } from "./testing/index.ts";

const START = Date.UTC(2030, 0, 1);
const HOUR = 3_600_000;
const spec = { names: { dnsNames: ["a.test"] }, lifetimeMs: 30_000 };

beforeEach(() => void vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] }));
afterEach(() => void vi.useRealTimers());

function setUp(options: Partial<ManagerOptions> = {}, caLifeMs = 1000 * HOUR) {
  const clock = { now: START };
  const honest = makeCa({ notAfter: START + caLifeMs }).issuer(() => clock.now).issue;
  const issue = vi.fn(honest);
  const logs: { message: string; retryInMs: number }[] = [];
  const log = createLogger("test", (line) => logs.push(JSON.parse(line)));
  const manager = new CertificateManager({ issuer: { issue }, now: () => clock.now, log, ...options });
  /** Sets wall time, while timers see one second pass. */
  const tickAt = (time: number) => {
    clock.now = time;
    vi.advanceTimersByTime(1000);
  };
  const renewedAt = (time: number) =>
    new Promise<Credential>((resolve) => {
      const stop = manager.subscribe("a", (credential) => {
        stop();
        resolve(credential);
      });
      tickAt(time);
    });
  return { manager, issue, honest, logs, clock, tickAt, renewedAt };
}

const until = (check: () => void) => vi.waitFor(check, { timeout: 20_000, interval: 2 });
/** Long enough for a request that should not have started to reach the issuer. */
async function settle() {
  for (let i = 0; i < 3; i++) await generateKey();
}

test("merges simultaneous requests, then lists and releases", async () => {
  const { manager, issue, tickAt } = setUp();
  const all = await Promise.all([1, 2, 3].map(() => manager.issue("a", spec)));
  expect(new Set([...all, await manager.issue("a", { ...spec }), ...manager.list()]).size).toBe(1);
  manager.release("a");
  tickAt(START + HOUR);
  await settle();
  expect(manager.list()).toEqual([]);
  expect(issue).toHaveBeenCalledTimes(1);
});

test("renews before expiry through many short lives, and promptly after wall time jumps", async () => {
  const { manager, issue, logs, clock, tickAt, renewedAt } = setUp();
  let current = await manager.issue("a", spec);
  for (let life = 1; life <= 20; life++) {
    const share = (current.renewAt - clock.now) / (current.notAfter - clock.now);
    expect(share).toBeGreaterThan(0.56);
    expect(share).toBeLessThanOrEqual(2 / 3);
    tickAt(current.renewAt - 1);
    await settle();
    expect(issue).toHaveBeenCalledTimes(life);
    const next = await renewedAt(current.renewAt);
    expect(next.key).not.toEqual(current.key);
    current = next;
  }
  expect((await renewedAt(clock.now + 9 * HOUR)).notAfter).toBeGreaterThan(clock.now);
  expect(logs).toEqual([]);
});

test("spreads out certificates that were issued together", async () => {
  const { manager } = setUp();
  const all = await Promise.all([..."abcdefgh"].map((id) => manager.issue(id, { ...spec, lifetimeMs: HOUR })));
  expect(new Set(all.map(({ renewAt }) => renewAt)).size).toBeGreaterThan(4);
});

test("warns, and does not loop, when the CA ends before the certificate would", async () => {
  const { manager, issue, logs, renewedAt } = setUp({}, HOUR);
  let current = await manager.issue("a", { ...spec, lifetimeMs: 1.1 * HOUR });
  expect(current.notAfter).toBe(START + HOUR);
  expect(logs[0]?.message).toContain("ends sooner than asked");
  while (current.renewAt < current.notAfter) current = await renewedAt(current.renewAt);
  expect(issue.mock.calls.length).toBeLessThanOrEqual(9);
});

test("keeps the certificate and backs off while the issuer is down, then recovers unaided", async () => {
  const { manager, issue, honest, logs, clock, tickAt, renewedAt } = setUp({ random: () => 1 });
  const long = { ...spec, lifetimeMs: HOUR };
  const first = await manager.issue("a", long);
  issue.mockRejectedValue(new PkiError("ISSUER_UNAVAILABLE", "down"));
  for (let failures = 1; failures <= 9; failures++) {
    tickAt(failures === 1 ? first.renewAt : clock.now + logs.at(-1)!.retryInMs);
    await until(() => expect(logs).toHaveLength(failures));
    tickAt(clock.now);
    expect(await manager.issue("a", long)).toBe(first);
  }
  expect(logs.map(({ retryInMs }) => retryInMs / 1000)).toEqual([0.5, 1, 2, 4, 8, 16, 32, 60, 60]);
  expect(manager.lastError("a")).toMatchObject({ message: "down" });
  issue.mockImplementation(honest);
  expect(await renewedAt(clock.now + 60_000)).not.toBe(first);
  expect(manager.lastError("a")).toBeUndefined();
});

test("honours the issuer's wait, even when the clock is set back, and does not let callers shorten it", async () => {
  const { manager, issue, tickAt, renewedAt } = setUp();
  issue.mockRejectedValueOnce(new PkiError("ISSUER_UNAVAILABLE", "busy", { retryAfterMs: 20_000 }));
  await expect(manager.issue("a", spec)).rejects.toThrow("busy");
  tickAt(START + 19_000);
  await expect(manager.issue("a", spec)).rejects.toThrow("busy");
  tickAt(START - HOUR);
  await renewedAt(START - HOUR + 1000);
  expect(issue).toHaveBeenCalledTimes(2);
});

test("gives up on an issuer that never answers", async () => {
  const { manager, issue } = setUp({ timeoutMs: 20 });
  issue.mockReturnValue(new Promise(() => {}));
  await expect(manager.issue("a", spec)).rejects.toThrow("did not answer within");
  expect(issue.mock.calls[0]![0].signal?.aborted).toBe(true);
});

test("a changed spec replaces a request under way, whose callers get the new certificate", async () => {
  const { manager, issue } = setUp();
  issue.mockReturnValueOnce(new Promise(() => {}));
  const first = manager.issue("a", spec);
  await until(() => expect(issue).toHaveBeenCalled());
  const second = await manager.issue("a", { ...spec, names: { dnsNames: ["b.test"] } });
  expect(second.chain[0]!.dnsNames).toEqual(["b.test"]);
  expect(await first).toBe(second);
});

test("closing ends what is under way", async () => {
  const { manager } = setUp();
  const pending = manager.issue("a", spec);
  manager.close();
  await expect(pending).rejects.toThrow("released");
  expect(vi.getTimerCount()).toBe(0);
});

test("changes to the type of key that the issuer asks for, and remembers it", async () => {
  const { manager, issue, honest, renewedAt } = setUp();
  issue.mockImplementation(async (request: IssueRequest) => {
    if (readCsr(request.csr).publicKey.algorithm === "ed25519") return honest(request);
    throw new PkiError("KEY_TYPE_REFUSED", "no", { keyType: "ed25519" });
  });
  const { renewAt } = await manager.issue("a", spec);
  expect((await renewedAt(renewAt)).key.algorithm).toBe("ed25519");
  expect(issue).toHaveBeenCalledTimes(3);
});

test("refuses a certificate for another key, and outlives a subscriber that throws", async () => {
  const { manager, issue, logs } = setUp();
  issue.mockResolvedValueOnce(makeCa().leaf().chain);
  await expect(manager.issue("a", spec)).rejects.toThrow("not for the key");
  manager.subscribe("a", () => {
    throw new Error("broken");
  });
  const listener = vi.fn();
  manager.subscribe("a", listener);
  expect(listener.mock.calls).toEqual([]);
  const credential = await manager.renew("a");
  expect(listener).toHaveBeenCalledWith(credential);
  expect(logs.at(-1)?.message).toContain("subscriber failed");
});
