// Whatever works between two programs without the mesh must work the same through it.
import { once } from "node:events";
import { connect, createServer } from "node:http2";
import { createConnection } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, describe, expect, test } from "vitest";
import { grpc } from "./differential/grpc.ts";
import { http1 } from "./differential/http1.ts";
import { http2 } from "./differential/http2.ts";
import { programs } from "./differential/programs.ts";
import { App } from "./differential/scenario.ts";
import { tcp } from "./differential/tcp.ts";
import { meshConfig, service, startMesh, workload } from "./testing/index.ts";

const greetings = Object.fromEntries(Object.entries(tcp).filter(([title]) => /greet|half-closes/.test(title)));
const suites = [
  { name: "TCP on a tcp port", scenarios: tcp, appProtocol: "tcp" },
  { name: "TCP on an undeclared port", scenarios: tcp },
  { name: "TCP to an address outside the mesh", scenarios: greetings, outside: true },
  { name: "HTTP/1 on an http port", scenarios: { ...http1, ...programs }, appProtocol: "http" },
  { name: "HTTP/1 on an undeclared port", scenarios: { ...http1, ...programs } },
  { name: "HTTP/2 on an http port", scenarios: http2, appProtocol: "http" },
  { name: "HTTP/2 on an undeclared port", scenarios: http2 },
  { name: "gRPC on a grpc port", scenarios: grpc, appProtocol: "grpc" },
  { name: "gRPC on an undeclared port", scenarios: grpc },
];

const routes = await Promise.all(
  suites.map(async (suite) => {
    const app = await App.start();
    return { ...suite, app, call: `${suite.outside ? "127.0.0.1" : "api"}:${app.port}` };
  }),
);
const ports = routes.filter(({ outside }) => !outside).map(({ app, appProtocol }) => ({ port: app.port, appProtocol }));
const api = await workload("api-1", { serves: ports.map(({ port }) => port) });
const web = await workload("web-1", { calls: routes.map(({ call }) => call) });
const mesh = await startMesh([
  meshConfig({ traffic: { enablePermissiveTrafficPolicyMode: true, enableEgress: true } }),
  service("api", ports),
  api,
  web,
]);

afterAll(async () => {
  await mesh.close();
  for (const { app } of routes) app.close();
});

for (const { name, scenarios, app, call } of routes) {
  describe(name, () => {
    for (const [title, scenario] of Object.entries(scenarios)) {
      test(title, async () => {
        const direct = await app.play(scenario, app.port);
        expect(await app.play(scenario, web.outbound(call))).toEqual(direct);
      });
    }
  });
}

test("an HTTP/2 client that is slow to begin cannot claim an identity on an undeclared port", () => {
  const { app, call } = routes.find(({ name }) => name === "HTTP/2 on an undeclared port");
  return app.play(async ({ port, serve, afterwards }) => {
    const server = createServer();
    serve((socket) => server.emit("connection", socket));
    const socket = createConnection(port, "127.0.0.1");
    // The app has by now greeted with its SETTINGS, as a server that speaks first would.
    await once(server, "session");
    await sleep(200);
    const client = connect("http://api", { createConnection: () => socket });
    afterwards(() => client.destroy());
    client.request({ "x-forwarded-client-cert": "forged" }).on("error", () => {});
    const [, headers] = await once(server, "stream");
    expect(headers["x-forwarded-client-cert"]).toMatch(/^(?!.*forged).*spiffe:/);
  }, web.outbound(call));
});

test("no connection to a TCP port is left over, and no proxy has met a fault", async () => {
  const { port } = routes[0].app;
  for (const proxy of [web, api]) {
    await mesh.waitFor(`the connections of ${proxy.key} to close`, async () => {
      const gauges = (await mesh.metrics(proxy)).find("envoy_cluster_upstream_cx_active");
      const own = gauges.filter(({ labels }) => labels.envoy_cluster_name.includes(`${port}`));
      return own.length > 0 && own.every(({ value }) => value === 0);
    });
  }
  expect(mesh.stderr).not.toContain("PosternFault");
});
