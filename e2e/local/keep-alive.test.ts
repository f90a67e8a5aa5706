// Idle connections and large heads: where a proxy's own pools and limits could be noticed.
import { once } from "node:events";
import { Agent, createServer } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, expect, test } from "vitest";
import { WebSocket, WebSocketServer } from "ws";
import { App } from "./differential/scenario.ts";
import { call, meshConfig, service, startMesh, workload } from "./testing/index.ts";

const app = await App.start();
const api = await workload("api-1", { serves: [app.port] });
const web = await workload("web-1", { calls: ["api:80"] });
const mesh = await startMesh([api, web, service("api", [{ port: 80, targetPort: app.port, appProtocol: "http" }])]);
const agent = new Agent({ keepAlive: true });

afterAll(async () => {
  agent.destroy();
  await mesh.close();
  app.close();
});

function withServer(listener, script) {
  return app.play((stage) => {
    const server = createServer({ maxHeaderSize: 1 << 20 }, listener);
    stage.serve((socket) => server.emit("connection", socket));
    return script(stage.port, server);
  }, web.outbound());
}

test("when the app closes a kept connection just as a request comes, a GET succeeds and a POST is not sent twice", () => {
  const used = new WeakSet();
  const posts = [];
  const closeOnReuse = (request, response) => {
    if (request.method === "POST") posts.push(request.url);
    if (used.has(request.socket)) request.socket.destroy();
    else response.end();
    used.add(request.socket);
  };
  return withServer(closeOnReuse, async (port) => {
    for (let n = 0; n < 20; n++) expect((await call(port, { agent })).status).toBe(200);
    expect(await call(port, { method: "POST", path: "/once", body: "x", agent })).toMatchObject({
      status: 503,
      headers: { "postern-error": expect.stringMatching(/^upstream_/) },
    });
    expect(posts).toEqual(["/once"]);
  });
});

test("a POST is not sent on a connection that the app has already closed", () => {
  let socket: NodeJS.Socket;
  const remember = (request, response) => {
    socket = request.socket;
    response.end();
  };
  return withServer(remember, async (port) => {
    for (let n = 0; n < 20; n++) {
      expect((await call(port, { method: "POST", body: "x", agent })).status).toBe(200);
      socket.destroy();
    }
  });
});

test("a head past the limit gets 431 and a logged reason, until the limit is raised", () =>
  withServer(
    (_, response) => response.end(),
    async (port) => {
      const headers = { authorization: "t".repeat(120_000) };
      expect(await call(port, { headers })).toMatchObject({
        status: 431,
        headers: { "postern-error": "head_too_large" },
      });
      await mesh.waitFor("the reason", () =>
        mesh
          .logLines(web)
          .join()
          .match(/head_too_large.*maxHeadBytes/),
      );
      await mesh.apply("config.yaml", [meshConfig({ sidecar: { limits: { maxHeadBytes: 200_000 } } })]);
      expect((await call(port, { headers })).status).toBe(200);
    },
  ));

test("an idle WebSocket outlives the proxy's timeouts", () =>
  withServer(undefined, async (port, server) => {
    const limitMs = 500;
    await mesh.apply("config.yaml", [meshConfig({ sidecar: { limits: { headTimeout: `${limitMs}ms` } } })]);
    const client = new WebSocket(`ws://127.0.0.1:${port}`);
    const [[peer]] = await Promise.all([once(new WebSocketServer({ server }), "connection"), once(client, "open")]);
    await sleep(3 * limitMs);
    peer.send("down");
    expect(String((await once(client, "message"))[0])).toBe("down");
    client.send("up");
    expect(String((await once(peer, "message"))[0])).toBe("up");
    client.close(4000);
    expect((await once(peer, "close"))[0]).toBe(4000);
  }));
