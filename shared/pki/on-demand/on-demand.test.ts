import { once } from "node:events";
import tls from "node:tls";
import { afterEach, describe, expect, onTestFinished, test, vi } from "vitest";
import * as engine from "../../tls/node/index.ts";
import { PkiError } from "../errors.ts";
import type { IssueRequest, Issuer } from "../issuer.ts";
import { makeCa } from "../testing/index.ts";
import { DirectoryCache, MemoryCache, OnDemandCertificates, type OnDemandOptions } from "./index.ts";
import { eventually, presented, recordingLog, scratchFolder, serve } from "./testing/index.ts";

const DAY = 24 * 3_600_000;
const ca = makeCa();

function setUp(options: Partial<OnDemandOptions> = {}, changes: Partial<Issuer> = {}) {
  const issue = vi.fn((request: IssueRequest) => ca.issuer().issue(request));
  const issuer = { ...ca.issuer(), issue, ...changes };
  const { log, text } = recordingLog();
  const certificates = new OnDemandCertificates({ issuer, hostPolicy: ["shop.test"], log, ...options });
  onTestFinished(() => certificates.close());
  const serial = async (host = "shop.test") => (await certificates.get(host)).chain[0]!.serial;
  return { certificates, issue, serial, logged: text };
}

/** Moves the wall clock, which then runs on. */
function skip(ms: number) {
  const now = Date.now() + ms;
  vi.useFakeTimers({ toFake: ["Date"], now, shouldAdvanceTime: true });
}
afterEach(() => void vi.useRealTimers());

describe("hooks", () => {
  const servers = {
    "node:tls": (certificates: OnDemandCertificates, options = {}) =>
      tls.createServer(certificates.serverOptions(options)),
    "our engine": ({ getCertificate }: OnDemandCertificates, options = {}) =>
      engine.createServer({ tls: { getCertificate }, ...options }),
  };

  test.each(Object.entries(servers))("a server on %s gets its certificate on first use", async (_, create) => {
    const { certificates, issue } = setUp();
    const port = await serve(create(certificates));
    expect(issue).not.toHaveBeenCalled();
    expect((await presented(port, { servername: "Shop.test", ca: ca.cert })).dnsNames).toEqual(["shop.test"]);
    await expect(presented(port, { servername: "other.test", rejectUnauthorized: false })).rejects.toThrow();
    expect(issue).toHaveBeenCalledOnce();
  });

  test.each(Object.keys(servers))("a client on %s gets its certificate on first use", async (kind) => {
    const { certificates } = setUp({ client: { commonName: "billing", uris: ["spiffe://shop/billing"] } });
    const server = servers["node:tls"](certificates, { requestCert: true, ca: ca.cert });
    const target = { host: "127.0.0.1", port: await serve(server), servername: "shop.test", ca: ca.cert };
    const client =
      kind === "node:tls"
        ? tls.connect({ ...target, ...(await certificates.clientOptions()) })
        : engine.connect({ ...target, tls: { getCertificate: certificates.getClientCertificate } });
    const [socket] = await once(server, "secureConnection");
    expect([socket.authorized, socket.getPeerCertificate().subjectaltname]).toEqual([
      true,
      "URI:spiffe://shop/billing",
    ]);
    socket.on("error", () => {});
    client.destroy();
  });
});

test("a host policy is required", () => {
  expect(() => new OnDemandCertificates({ issuer: ca.issuer() } as OnDemandOptions)).toThrow(/hostPolicy is required/);
});

test("the policy also guards what is in the cache", async () => {
  const cache = new MemoryCache();
  await setUp({ cache }).serial();
  await expect(setUp({ cache, hostPolicy: [] }).serial()).rejects.toMatchObject({ code: "HOST_NOT_ALLOWED" });
});

test("a client with no name gets the default host's certificate, or a reason", async () => {
  await expect(setUp().certificates.get()).rejects.toThrow(/no server name/);
  const { certificates } = setUp({ hostPolicy: ["127.0.0.1"], defaultHost: "127.0.0.1" });
  expect((await certificates.get()).chain[0]!.ipAddresses).toEqual(["127.0.0.1"]);
});

test("requests are merged, within a process and between processes, and a restart orders nothing", async () => {
  const folder = scratchFolder();
  const open = () => setUp({ cache: new DirectoryCache(folder) });
  const all = [open(), open()];
  const serials = await Promise.all(all.flatMap(({ serial }) => Array.from({ length: 20 }, () => serial())));
  all.push(open());
  expect(new Set([...serials, await all[2]!.serial()]).size).toBe(1);
  expect(all.flatMap(({ issue }) => issue.mock.calls)).toHaveLength(1);
});

test("renewal comes ahead of expiry with no handshake to prompt it, and keeps a backup", async () => {
  const cache = new MemoryCache();
  const { serial, issue } = setUp({ cache });
  const first = await serial();
  const stored = await cache.get("shop.test.pem");
  skip(21 * DAY);
  await eventually(async () => expect(await cache.get("shop.test.pem.bak")).toBe(stored));
  expect(await serial()).not.toBe(first);
  expect(issue.mock.calls.map(([{ replaces }]) => replaces?.serial)).toEqual([undefined, first]);
});

test.each([
  ["by default", undefined, 16, 21],
  ["with renewBeforeMs", 25 * DAY, 4, 6],
  ["with a margin longer than the life", 90 * DAY, 16, 21],
])("%s, renewal falls between the right days", async (_, renewBeforeMs, early, late) => {
  const { certificates, serial } = setUp({ renewBeforeMs });
  const first = await serial();
  skip(early * DAY);
  await certificates.reload();
  expect(await serial()).toBe(first);
  skip((late - early) * DAY);
  await certificates.reload();
  expect(await serial()).not.toBe(first);
});

test("the issuer's advice brings renewal forward, and advice that always says now causes no flood", async () => {
  const renewalWindow = async () => ({ start: 1, end: 2, recheckAt: Date.now() + DAY });
  const { certificates, serial, issue } = setUp({}, { renewalWindow });
  const first = await serial();
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() });
  for (let round = 0; round < 10; round++) await certificates.reload();
  expect(await serial()).not.toBe(first);
  expect(issue).toHaveBeenCalledTimes(2);
});

test("short certificates with advice are renewed in time, life after life", async () => {
  const renewalWindow: Issuer["renewalWindow"] = async ([leaf]) => {
    return { start: leaf!.notAfter - 30_000, end: leaf!.notAfter - 20_000, recheckAt: Date.now() + DAY };
  };
  const { certificates, serial, issue } = setUp({ lifetimeMs: 60_000 }, { renewalWindow });
  await serial();
  for (let life = 1; life <= 10; life++) {
    await certificates.reload();
    skip(45_000);
    await certificates.reload();
    expect(issue).toHaveBeenCalledTimes(life + 1);
  }
});

test("while the issuer is down the old certificate is served, an expired one never, and Retry-After holds", async () => {
  const { certificates, serial, issue, logged } = setUp();
  const first = await serial();
  issue.mockRejectedValue(new PkiError("ISSUER_UNAVAILABLE", "the CA is down", { retryAfterMs: 3_600_000 }));
  skip(25 * DAY);
  await certificates.reload();
  skip(3_000_000);
  await certificates.reload();
  expect([await serial(), issue.mock.calls.length]).toEqual([first, 2]);
  expect(logged()).toContain("the CA is down");
  skip(6 * DAY);
  for (let i = 0; i < 5; i++) await expect(serial()).rejects.toThrow("the CA is down");
  expect(issue).toHaveBeenCalledTimes(3);
  issue.mockReset();
  skip(DAY);
  expect(await serial()).not.toBe(first);
});

test("an issuer that hangs is given up on, and the lock let go", async () => {
  const cache = new MemoryCache();
  const { serial } = setUp({ cache, timeoutMs: 50 }, { issue: () => new Promise(() => {}) });
  await expect(serial()).rejects.toThrow(/did not answer within 0.05 s/);
  expect(await cache.list()).toEqual([]);
});

test("another key type or another issuer replaces the cached certificate", async () => {
  const cache = new MemoryCache();
  await setUp({ cache }).serial();
  const { certificates } = setUp({ cache, keyType: "ed25519" });
  await eventually(async () => expect((await certificates.get("shop.test")).key.algorithm).toBe("ed25519"));
  const other = setUp({ cache }, { name: "another CA" });
  await other.serial();
  await other.certificates.reload();
  expect(other.issue).toHaveBeenCalledOnce();
  expect((await other.certificates.get("shop.test")).key.algorithm).toBe("ed25519");
});

test("a damaged entry gives way to its backup, and one from a later release is left alone", async () => {
  const cache = new MemoryCache();
  const first = await setUp({ cache }).serial();
  const good = (await cache.get("shop.test.pem"))!;
  await cache.put("shop.test.pem.bak", good);
  await cache.put("shop.test.pem", good.slice(0, 500));
  const { certificates, serial, logged } = setUp({ cache });
  expect(await serial()).toBe(first);
  await certificates.reload();
  expect([await cache.get("shop.test.pem"), logged()]).toEqual([good, expect.stringContaining("is damaged")]);
  expect(logged()).not.toContain(good.split("\n")[2]);

  await cache.put("shop.test.pem", good.replace('"version":1', '"version":2'));
  await expect(setUp({ cache }).serial()).rejects.toThrow(/has format 2/);
});

test("a full disk stops a first order, but not a renewal, which is saved later", async () => {
  const cache = new MemoryCache();
  const { certificates, serial } = setUp({ cache });
  const first = await serial();
  const broken = (["put", "add"] as const).map((name) => vi.spyOn(cache, name).mockRejectedValue(new Error("ENOSPC")));
  const fresh = setUp({ cache, hostPolicy: ["new.test"] });
  await expect(fresh.serial("new.test")).rejects.toThrow("ENOSPC");
  expect(fresh.issue).not.toHaveBeenCalled();
  skip(25 * DAY);
  await certificates.reload();
  const second = await serial();
  expect(second).not.toBe(first);
  for (const spy of broken) spy.mockRestore();
  await certificates.reload();
  expect(await setUp({ cache }).serial()).toBe(second);
});

test("a host that the policy has stopped allowing is not renewed", async () => {
  let allowed = true;
  const { certificates, serial, issue } = setUp({ hostPolicy: () => allowed });
  await serial();
  allowed = false;
  skip(25 * DAY);
  await certificates.reload();
  expect(issue).toHaveBeenCalledOnce();
});

test("names that clients choose are bounded in orders and in memory", async () => {
  const hanging = setUp({ hostPolicy: () => true }, { issue: () => new Promise(() => {}) });
  for (let i = 0; i < 64; i++) hanging.serial(`h${i}.test`).catch(() => {});
  await expect(hanging.serial("late.test")).rejects.toThrow(/64 certificates are on order/);

  const { certificates, serial, issue } = setUp({ hostPolicy: () => true, maxCertificates: 2 });
  for (const host of ["a.test", "b.test", "a.test", "c.test"]) await serial(host);
  skip(25 * DAY);
  await certificates.reload();
  const renewed = issue.mock.calls.flatMap(([{ replaces }]) => replaces?.dnsNames ?? []);
  expect(renewed.sort()).toEqual(["a.test", "c.test"]);
});

test("without a cache, the certificate of a name that a client chose is not kept once it is dropped", async () => {
  const chosen = setUp({ hostPolicy: () => true, maxCertificates: 1 });
  const listed = setUp({ hostPolicy: ["a.test", "b.test"], maxCertificates: 1 });
  for (const host of ["a.test", "b.test", "a.test"]) await Promise.all([chosen.serial(host), listed.serial(host)]);
  expect([chosen.issue.mock.calls.length, listed.issue.mock.calls.length]).toEqual([3, 2]);
});

test("handshakes that wait for one order are bounded, since those that gave up cannot be told apart", async () => {
  const { serial } = setUp({}, { issue: () => new Promise(() => {}) });
  for (let i = 0; i < 4096; i++) serial().catch(() => {});
  await expect(serial()).rejects.toThrow(/4096 requests are waiting/);
});
