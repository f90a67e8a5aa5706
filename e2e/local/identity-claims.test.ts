// Node's own server takes more for HTTP than the grammar allows. None of it may carry a forged identity.
import { connect } from "node:net";
import { afterAll, expect, test } from "vitest";
import { service, startApp, startMesh, workload } from "./testing/index.ts";
import { heard, sendRaw } from "./testing/raw.ts";

const FORGED = "Host: api\r\nX-Forwarded-Client-Cert: forged\r\nConnection: close\r\n\r\n";

const claims = [];
const app = await startApp((request, response) =>
  response.end(String(claims.push(request.headers["x-forwarded-client-cert"]))),
);
const api = await workload("api-1", { serves: [app.port] });
const web = await workload("web-1", { calls: ["api:80"] });
const mesh = await startMesh([api, web, service("api", [{ port: 80, targetPort: app.port }])]);

afterAll(async () => {
  await mesh.close();
  await app.close();
});

const cuts = () => mesh.accessLog(api).filter((line) => /claim an identity/.test(line.response_code_details)).length;

test.each(["GET / RTSP/1.0", "GET /"])("a connection that begins with %j is cut", async (line) => {
  const before = cuts();
  expect(await sendRaw(web.outbound(), `${line}\r\n${FORGED}`)).toBe("");
  await mesh.waitFor("the log line", () => cuts() > before);
  expect(claims).toEqual([]);
});

test("so is one whose request line came too slowly to be recognised", async () => {
  const sent = async () => (await mesh.metrics(api)).sum("envoy_cluster_upstream_cx_tx_bytes_total");
  const before = await sent();
  const socket = connect(web.outbound(), "127.0.0.1");
  const answer = heard(socket);
  socket.write("GE");
  await mesh.waitFor("the first bytes to pass as opaque", async () => (await sent()) > before);
  socket.write(`T / HTTP/1.1\r\n${FORGED}`);
  expect(await answer).toBe("");
  expect(claims).toEqual([]);
});

test("in a proper request the claim is replaced", async () => {
  expect(await sendRaw(web.outbound(), `GET / HTTP/1.1\r\n${FORGED}`)).toMatch(/^HTTP\/1.1 200/);
  expect(claims).toEqual(["By=spiffe://cluster.local/api/shop;URI=spiffe://cluster.local/web/shop"]);
});
