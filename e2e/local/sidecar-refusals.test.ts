// What must never reach the app, and how each is explained.
import { connect } from "node:net";
import { connect as connectTls } from "node:tls";
import { afterAll, beforeAll, expect, test } from "vitest";
import { makeCa } from "../../shared/pki/testing/index.ts";
import { call, meshConfig, service, startApp, startMesh, workload } from "./testing/index.ts";
import { heard, sendRaw } from "./testing/raw.ts";

const GET = "GET / HTTP/1.1\r\nHost: api\r\nConnection: close\r\n\r\n";
const WEB = { uris: ["spiffe://cluster.local/web/shop"] };
const meshCa = makeCa();
const rootSecret = {
  apiVersion: "v1",
  kind: "Secret",
  metadata: { name: "osm-ca-bundle", namespace: "osm-system" },
  stringData: { "ca.crt": meshCa.cert, "private.key": meshCa.key },
};

let app;
let api;
let web;
let mesh;

beforeAll(async () => {
  app = await startApp("api");
  api = await workload("api-1", { serves: [app.port] });
  web = await workload("web-1", { calls: ["api:80", "empty:80", "missing:80"] });
  const ports = [{ port: 80, targetPort: app.port, appProtocol: "http" }];
  mesh = await startMesh([
    rootSecret,
    api,
    web,
    service("api", ports),
    service("empty", ports),
    meshConfig({ sidecar: { limits: { handshakeTimeout: "2s", headTimeout: "1s" } } }),
  ]);
});

afterAll(async () => {
  await mesh?.close();
  await app?.close();
});

function callOverTls(credentials) {
  const target = { host: "127.0.0.1", port: api.inbound(), servername: "api.shop.svc.cluster.local" };
  const socket = connectTls({
    ...target,
    ca: meshCa.cert,
    ALPNProtocols: ["osm"],
    checkServerIdentity() {},
    ...credentials,
  });
  socket.write(GET);
  return heard(socket);
}

/** Runs something that must not reach the app, and waits for a new log line that gives the cause. */
async function refused(proxy, cause, attempt) {
  const [requests, lines] = [app.requests, mesh.accessLog(proxy).length];
  const result = await attempt();
  const causes = () =>
    mesh
      .accessLog(proxy)
      .slice(lines)
      .map((line) => line.response_code_details);
  await mesh.waitFor(
    `a log line like ${cause}`,
    () => expect(causes()).toContainEqual(expect.stringMatching(cause)) ?? true,
  );
  expect(app.requests).toBe(requests);
  return result;
}

test("OpenSSL with a certificate from the mesh's root is let in, and the app is told who it is", async () => {
  const answer = await callOverTls(meshCa.leaf(WEB));
  expect(answer).toMatch(/^HTTP\/1.1 200 /);
  expect(answer).toContain("By=spiffe://cluster.local/api/shop;URI=spiffe://cluster.local/web/shop");
});

test("plaintext is refused", async () => {
  const answer = await refused(api, /^plaintext_refused.*add the caller/, () => sendRaw(api.inbound(), GET));
  expect(answer).not.toContain("HTTP");
});

test.each([
  ["no certificate", () => ({}), /no_certificate/],
  ["a foreign certificate", () => makeCa().leaf(WEB), /unknown_root/],
  ["an expired certificate", () => meshCa.leaf({ ...WEB, notAfter: Date.now() - 600_000 }), /expired/],
  [
    "another trust domain",
    () => meshCa.leaf({ uris: ["spiffe://other.example/web/shop"] }),
    /other\.example|no workload/,
  ],
  ["TLS 1.2", () => ({ ...meshCa.leaf(WEB), maxVersion: "TLSv1.2" }), /old_version/],
])("a caller with %s is refused", async (_, credentials, cause) => {
  expect(await refused(api, cause, () => callOverTls(credentials()))).not.toMatch(/^HTTP\/1.1 200/);
});

test("a server with another identity than its Service's is sent nothing", async () => {
  // Its listener, spelt another way, is one that api's sidecar already has, and so api answers in its place.
  const impostor = await workload("bank-1");
  impostor.manifest.spec.inbound = [{ listen: `127.1:${api.inbound()}`, targetPort: app.port }];
  const payer = await workload("payer-1", { calls: ["bank:80"] });
  mesh.write("bank.yaml", [impostor, payer, service("bank", [{ port: 80, targetPort: app.port }])]);
  await mesh.waitFor("the caller", async () => (await mesh.admin(payer, "/ready")).status === 200);
  const answer = await refused(payer, /api\/shop.*not service account shop\/bank/, () => call(payer.outbound()));
  expect([answer.status, answer.headers["postern-error"]]).toEqual([503, "upstream_tls_failed"]);
  await mesh.remove("bank.yaml");
});

test.each([
  "Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
  "Content-Length: 0\r\nContent-Length: 5\r\n\r\nhello",
  "Transfer-Encoding : chunked\r\n\r\n0\r\n\r\n",
  "Transfer-Encoding: chunked\r\n\r\n5\r\nhello!\r\n0\r\n\r\n",
])("the ambiguous framing %j gets 400 and a close", async (rest) => {
  const text = `POST / HTTP/1.1\r\nHost: api\r\n${rest}${GET}`;
  const answer = await refused(web, /^bad_request/, () => sendRaw(web.outbound(), text));
  expect(answer.match(/^HTTP\/1.1 \d+/gm)).toEqual(["HTTP/1.1 400"]);
  expect(answer).toContain("postern-error: bad_request");
});

test("a stalled handshake and a stalled head time out", async () => {
  const [, head] = await Promise.all([
    refused(api, /^handshake_timeout/, () => sendRaw(api.inbound(), "\x16\x03\x01\x02")),
    refused(web, /^head_timeout/, () => sendRaw(web.outbound(), "GET / HTTP/1.1\r\nHost:")),
  ]);
  expect(head).toMatch(/^HTTP\/1.1 408 /);
});

test.each([
  ["empty:80", 503, "no_endpoints", "target port"],
  ["missing:80", 403, "service_not_allowed", "TrafficTarget"],
])("a call to %s says why it cannot be made", async (target, status, code, hint) => {
  const answer = await refused(web, new RegExp(`^${code}`), () => call(web.outbound(target)));
  expect([answer.status, answer.headers["postern-error"]]).toEqual([status, code]);
  expect(answer.body).toContain(hint);
});

test("past the connection limit a new connection is refused, and the open ones go on", async () => {
  const small = await workload("small-1", { calls: ["api:80"] });
  await mesh.apply("mesh.yaml", [
    rootSecret,
    api,
    small,
    service("api", [{ port: 80, targetPort: app.port, appProtocol: "http" }]),
    meshConfig({ sidecar: { limits: { maxConnections: 2 } } }),
  ]);
  const open = [0, 1].map(() => connect(small.outbound(), "127.0.0.1"));
  const answers = open.map(heard);
  await mesh.waitFor(
    "both",
    async () => JSON.parse((await mesh.admin(small, "/server_info")).body).connections.downstream === 2,
  );
  expect(await refused(small, /^too_many_connections/, () => sendRaw(small.outbound(), GET))).toBe("");
  for (const [index, socket] of open.entries()) {
    socket.write(GET);
    expect(await answers[index]).toMatch(/^HTTP\/1.1 200 /);
  }
});
