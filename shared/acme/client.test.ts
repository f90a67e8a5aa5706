// What a well-behaved CA never does. The protocol itself is tested against Pebble, in e2e/interop.
import { createServer } from "node:https";
import { json } from "node:stream/consumers";
import { expect, test, vi } from "vitest";
import { createCsr, readCsr } from "../pki/csr.ts";
import { certificatesToPem } from "../pki/files.ts";
import { MemoryCache } from "../pki/on-demand/cache.ts";
import { serve } from "../pki/on-demand/testing/index.ts";
import { makeCa, makeKey } from "../pki/testing/index.ts";
import { nameServersOf } from "./dns.ts";
import { AcmeClient, createAcmeIssuer, dns01 } from "./index.ts";

const ca = makeCa();
const signer = ca.intermediate();

type Reply = { status?: number; headers?: Record<string, string>; body?: unknown };
const problem = (status: number, type: string, headers = {}): Reply => ({
  status,
  headers,
  body: { type: `urn:ietf:params:acme:error:${type}`, detail: "as\nscripted" },
});

/** A CA that issues for shop.test, but first gives the replies scripted for each path. */
async function setUp(script: Record<string, Reply[]> = {}) {
  const requests: { path: string; at: number; nonce?: string }[] = [];
  let [answered, chain] = [false, ""];
  const server = createServer(ca.leaf({ ipAddresses: ["127.0.0.1"] }), async (request, response) => {
    const path = request.url!.split("/")[1]!;
    const jws = (request.method === "POST" ? await json(request) : {}) as Record<string, string>;
    const decode = (part?: string) => JSON.parse(Buffer.from(part ?? "", "base64url").toString() || "{}");
    requests.push({ path, at: performance.now(), nonce: decode(jws.protected).nonce });
    if (path === "challenge") answered = true;
    if (path === "finalize") {
      const csr = readCsr(Buffer.from(decode(jws.payload).csr, "base64url"));
      chain = certificatesToPem(signer.certify(csr.publicKey, { dnsNames: csr.dnsNames }));
    }
    const { status = 200, headers, body = usual()[path] ?? {} } = script[path]?.shift() ?? {};
    response.writeHead(status, { "replay-nonce": `n${requests.length}`, location: `${base}/order`, ...headers });
    response.end(typeof body === "string" ? body : JSON.stringify(body));
  });
  const base = `https://127.0.0.1:${await serve(server)}`;
  const challenges = [{ type: "http-01", url: `${base}/challenge`, token: "abc" }];
  const authorization = { status: "pending", identifier: { type: "dns", value: "shop.test" }, challenges };
  const endpoints = ["newNonce", "newAccount", "newOrder", "renewalInfo"].map((name) => [name, `${base}/${name}`]);
  const usual = (): Record<string, unknown> => ({
    directory: Object.fromEntries(endpoints),
    newOrder: { status: "pending", authorizations: [`${base}/authorization`], finalize: `${base}/finalize` },
    authorization: { ...authorization, status: answered ? "valid" : "pending" },
    order: { status: chain ? "valid" : "ready", certificate: `${base}/certificate` },
    finalize: { status: "processing" },
    certificate: chain,
  });
  const options = { directoryUrl: `${base}/directory`, ca: ca.cert };
  const client = new AcmeClient({ ...options, accountKey: makeKey() });
  const solver = { type: "http-01" as const, present: vi.fn(async () => {}), cleanUp: vi.fn(async () => {}) };
  const order = (more = {}) => client.order(["shop.test"], { solvers: [solver], ...more });
  const to = (path: string) => requests.filter((request) => request.path === path);
  return { client, order, solver, requests, to, script, authorization, options };
}

test("a bad nonce is tried again with the one that the refusal brought, but not for ever", async () => {
  const { order, to, script } = await setUp({ newOrder: [problem(400, "badNonce", { "replay-nonce": "fresh" })] });
  await order();
  expect(to("newOrder")[1]!.nonce).toBe("fresh");
  script.newOrder = Array(31).fill(problem(400, "badNonce"));
  await expect(order()).rejects.toMatchObject({ problem: "badNonce" });
});

test("a short Retry-After is waited out, on an error and in polling", async () => {
  const headers = { "retry-after": "1" };
  const { order, to } = await setUp({ newOrder: [problem(503, "serverInternal", headers)], finalize: [{ headers }] });
  await order();
  expect(to("newOrder")[1]!.at - to("newOrder")[0]!.at).toBeGreaterThan(990);
  expect(to("order")[1]!.at - to("finalize")[0]!.at).toBeGreaterThan(990);
});

test("a rate limit is reported at once, with its wait", async () => {
  const until = new Date(Date.now() + 7_200_000).toUTCString();
  const { order, to } = await setUp({ newOrder: [problem(429, "rateLimited", { "retry-after": until })] });
  const error = await order({ replaces: signer.leaf().certificate }).catch((thrown) => thrown);
  expect(error.message).toMatch(/HTTP 429\): "as scripted" \(rateLimited\); try again in 7\d{3} s$/);
  expect(error.retryAfterMs).toBeGreaterThan(7_000_000);
  expect(to("newOrder")).toHaveLength(1);
});

test("an order that never ends times out, and its challenge is cleaned up first", async () => {
  const { order, solver, script, authorization } = await setUp();
  script.authorization = [{}, { body: authorization, headers: { "retry-after": "99999999999" } }];
  const stop = new AbortController();
  solver.present.mockImplementation(async () => void setTimeout(() => stop.abort(new Error("enough")), 100));
  await expect(order({ signal: stop.signal })).rejects.toThrow("enough");
  expect(solver.cleanUp).toHaveBeenCalledOnce();
  script.newOrder = [problem(503, "serverInternal", { "retry-after": "50" })];
  await expect(order({ timeoutMs: 100 })).rejects.toThrow(/did not answer within 0.1 s/);
});

test("names and tokens that a server makes up never reach a solver", async () => {
  const { order, solver, script, authorization } = await setUp();
  script.authorization = [
    { body: { ...authorization, identifier: { type: "dns", value: "bank.test" } } },
    { body: { ...authorization, challenges: [{ ...authorization.challenges[0], token: "../x" }] } },
  ];
  await expect(order()).rejects.toThrow(/a name that was not ordered/);
  await expect(order()).rejects.toThrow(/token that is not base64url/);
  expect(solver.present).not.toHaveBeenCalled();
});

test("a certificate for another key, and a page that is none, are refused", async () => {
  const { order } = await setUp({
    certificate: [{ body: signer.leaf({ dnsNames: ["shop.test"] }).cert }, { body: "<p>" }],
  });
  await expect(order()).rejects.toThrow(/not for the key in the request/);
  await expect(order()).rejects.toThrow(/no usable certificate/);
});

test("only https is spoken, to a server that is trusted and is a directory", async () => {
  const accountKey = makeKey();
  expect(() => new AcmeClient({ directoryUrl: "http://127.0.0.1/dir", accountKey })).toThrow(/must be an https URL/);
  const plain = { newNonce: "http://127.0.0.1/n", newAccount: "http://127.0.0.1/a", newOrder: "http://127.0.0.1/o" };
  const { client, options } = await setUp({ directory: [{ body: "<html>" }, { body: plain }] });
  await expect(client.findAccount()).rejects.toThrow(/is not an ACME directory/);
  await expect(client.findAccount()).rejects.toThrow(/not an https URL/);
  const distrustful = new AcmeClient({ ...options, ca: makeCa().cert, accountKey });
  await expect(distrustful.findAccount()).rejects.toThrow(/give the CA of its https certificate/);
});

test("a renewal window must make sense, and is asked for again within a minute to a day", async () => {
  const reply = (start: string, retryAfter: string) => ({
    headers: { "retry-after": retryAfter },
    body: { suggestedWindow: { start, end: "2040-01-02T00:00:00Z" } },
  });
  const renewalInfo = [
    reply("2041-01-01T00:00:00Z", "1"),
    reply("2040-01-01T00:00:00Z", "1"),
    reply("2040-01-01T00:00:00Z", "9999999"),
  ];
  const { client } = await setUp({ renewalInfo });
  const ask = () => client.renewalInfo(signer.leaf().certificate);
  await expect(ask()).rejects.toThrow(/does not end after it starts/);
  expect((await ask())!.recheckAt - Date.now()).toBeGreaterThan(30_000);
  expect((await ask())!.recheckAt - Date.now()).toBeLessThanOrEqual(24 * 3_600_000);
});

test("a mesh's request is refused before the CA hears of it", async () => {
  const { options, requests } = await setUp();
  const issuer = createAcmeIssuer({ ...options, cache: new MemoryCache(), solvers: [] });
  const csr = createCsr(makeKey(), { uris: ["spiffe://cluster.local/api/shop"] });
  await expect(issuer.issue({ csr, lifetimeMs: 60_000 })).rejects.toThrow(/cannot be a mesh root/);
  expect(requests).toEqual([]);
});

test("a record is looked for on the name servers of the nearest zone", async () => {
  const resolver = {
    resolveNs: async (zone: string) => (zone === "shop.test." ? ["ns1", "gone"] : Promise.reject(new Error("ENODATA"))),
    resolve4: async (host: string) =>
      host === "ns1" ? ["127.0.0.2", "127.0.0.3"] : Promise.reject(new Error("ENOTFOUND")),
  };
  expect(await nameServersOf(resolver, "_acme-challenge.www.shop.test.")).toEqual(["127.0.0.2"]);
  await expect(nameServersOf(resolver, "other.test.")).rejects.toThrow(/found no name servers/);
  expect(() => dns01({ add: vi.fn(), remove: vi.fn() }, { resolvers: ["ns.test"] })).toThrow(/are IP addresses/);
});
