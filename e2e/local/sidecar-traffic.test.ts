// The sidecar's main job: pooling, balancing, back-pressure and draining.
import { once } from "node:events";
import { Agent, get } from "node:http";
import { connect, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, expect, test } from "vitest";
import { call, service, startApp, startLoad, startMesh, workload } from "./testing/index.ts";
import { heard } from "./testing/raw.ts";

const BLOCK = Buffer.alloc(1 << 20);
const FLOOD_BLOCKS = 400;

const apps = [];
const pods = [];
let web;
let mesh;
let serial;
/** What each app does with its next requests; by default it answers with its name. */
let behave = {};

beforeAll(async () => {
  for (const name of ["a", "b"]) {
    const app = await startApp((request, response) => (behave[name] ?? ((_, r) => r.end(name)))(request, response));
    const pod = await workload(`api-${apps.push(app)}`, { serves: [app.port] });
    pod.manifest.spec.inbound[0].name = "web";
    pods.push(pod);
  }
  serial = await startSerialServer();
  const old = await workload("old-1", { serves: [serial.address().port] });
  web = await workload("web-1", { calls: ["api:80", "old:80"] });
  mesh = await startMesh([
    ...pods,
    old,
    web,
    service("api", [{ port: 80, targetPort: "web", appProtocol: "http" }]),
    service("old", [{ port: 80, targetPort: serial.address().port, appProtocol: "http" }]),
  ]);
});

afterAll(async () => {
  await mesh?.close();
  serial?.close();
  await Promise.all(apps.map((app) => app.close()));
});

/** Serves one kept connection at a time, as Python's HTTPServer does. */
async function startSerialServer() {
  let turn = Promise.resolve();
  const server = createServer({ pauseOnConnect: true }, (socket) => {
    socket.on("error", () => {});
    turn = turn.then(() => {
      socket.on("data", () => setTimeout(() => socket.write("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"), 300));
      return new Promise((resolve) => socket.resume().on("close", resolve));
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return server;
}

async function tally(count) {
  const seen = {};
  for (let index = 0; index < count; index++) {
    const { status, body } = await call(web.outbound());
    seen[`${status} ${body}`] = (seen[`${status} ${body}`] ?? 0) + 1;
  }
  return seen;
}

test("calls are spread over the endpoints, on pooled post-quantum connections", async () => {
  expect(Object.keys(await tally(200)).sort()).toEqual(["200 a", "200 b"]);
  const metrics = await mesh.metrics(web);
  expect(metrics.sum("postern_tls_handshakes_total")).toBe(2);
  expect(metrics.sum("postern_tls_handshakes_total", { group: "X25519MLKEM768" })).toBe(2);
  expect(metrics.sum("osm_request_total", { response_code: "200", destination_namespace: "shop" })).toBe(200);
  expect(metrics.sum("osm_request_duration_ms_count")).toBe(200);
});

test("an endpoint that keeps failing is ejected, and is used again once it is well", async () => {
  behave = { a: (_, response) => response.writeHead(503).end("a") };
  const ejected = async () =>
    JSON.parse((await mesh.admin(web, "/clusters")).body)[0].endpoints.filter((e) => e.ejected);
  const [{ pod }] = await mesh.waitFor(
    "an ejection",
    async () => (await tally(10)) && (await ejected()).length > 0 && ejected(),
  );
  expect(pod).toBe("api-1");
  behave = {};
  await mesh.waitFor("its return", async () => (await tally(10))["200 a"]);
});

test("an app that takes one connection at a time is not held up by an idle pooled one", async () => {
  const answers = await Promise.all([0, 1, 2].map(() => call(web.outbound("old:80"), { timeoutMs: 20_000 })));
  expect(answers.map(({ status }) => status)).toEqual([200, 200, 200]);
});

test("a client that stops reading stops the app's writing, and then gets all of it", async () => {
  let written = 0;
  const flood = async (_, response) => {
    for (; written < FLOOD_BLOCKS; written++) if (!response.write(BLOCK)) await once(response, "drain");
    response.end();
  };
  behave = { a: flood, b: flood };
  const [response] = await once(get({ host: "127.0.0.1", port: web.outbound(), agent: false }), "response");
  for (let before = -1; before !== written; await sleep(500)) before = written;
  // Only the kernel's buffers for three connections lie between them.
  expect(written).toBeLessThan(FLOOD_BLOCKS / 3);
  let received = 0;
  for await (const bytes of response) received += bytes.length;
  expect(received).toBe(FLOOD_BLOCKS * BLOCK.length);
  behave = {};
});

test("a sidecar told to stop finishes its requests while new ones go elsewhere, and is then started again", async () => {
  const held = Promise.withResolvers();
  behave = { a: (request, response) => (request.url === "/slow" ? held.resolve(response) : response.end("a")) };
  let slow;
  do slow = call(web.outbound(), { path: "/slow" });
  while (await Promise.race([slow, held.promise.then(() => false)]));
  const loads = [true, false].map((keepAlive) =>
    startLoad(web.outbound(), { keepAlive, method: "POST", body: "x", pauseMs: 1 }),
  );
  await loads[0].more(50);

  const pid = mesh.pid(pods[0]);
  process.kill(pid, "SIGTERM");
  await mesh.waitFor("the drain", async () => (await mesh.admin(pods[0], "/ready")).body.includes("shutting down"));
  await loads[0].more(50);
  (await held.promise).end("finished");
  expect((await slow).body).toBe("finished");
  await mesh.waitFor("a new process", () => ![pid, undefined].includes(mesh.pid(pods[0])));
  await mesh.settled();
  for (const load of loads) expect((await load.stop()).failures).toEqual([]);
  behave = {};
});

test("when an app is down, even a POST goes to another endpoint", async () => {
  await apps[0].close();
  const agent = new Agent({ keepAlive: true });
  for (let index = 0; index < 30; index++) {
    expect((await call(web.outbound(), { method: "POST", body: "x", agent })).body).toBe("b");
  }
  agent.destroy();
});

test("no connection from a client is left over", async () => {
  const socket = connect(web.outbound(), "127.0.0.1").end();
  await heard(socket);
  await mesh.waitFor(
    "them to close",
    async () => JSON.parse((await mesh.admin(web, "/server_info")).body).connections.downstream === 0,
  );
});
