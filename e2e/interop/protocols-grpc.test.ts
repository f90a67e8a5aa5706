// gRPC where the mesh is meant to make a difference: balancing, failures, policy and restarts.
import { once } from "node:events";
import { Metadata, status } from "@grpc/grpc-js";
import { afterAll, expect, onTestFinished, test } from "vitest";
import { bidi, grpcApp, grpcClient, outcome, unary } from "../local/differential/grpc.ts";
import { App } from "../local/differential/scenario.ts";
import { freePort, GiveUp, meshConfig, resource, service, startMesh, workload } from "../local/testing/index.ts";

const app = await App.start();
const closedPort = await freePort();
// All the pods front one app, so their logs tell which was called.
const pods = await Promise.all([1, 2, 3].map((n) => workload(`api-${n}`, { serves: [app.port] })));
const web = await workload("web-1", { calls: ["api:80"] });
const named = (pod, targetPort) => {
  Object.assign(pod.manifest.spec.inbound[0], { name: "grpc", targetPort });
  return pod;
};
const mesh = await startMesh({
  "mesh.yaml": [web, named(pods[0], app.port), service("api", [{ port: 80, targetPort: "grpc", appProtocol: "grpc" }])],
});

afterAll(async () => {
  await mesh.close();
  app.close();
});

const HELLO = Buffer.from("hello");

/** Runs a script against an app that echoes each message. */
function withEcho(script) {
  return app.play(async (stage) => {
    const { server, accept } = grpcApp("bidi", (call) => {
      const metadata = new Metadata();
      metadata.set("caller", call.metadata.get("x-forwarded-client-cert").join());
      call.sendMetadata(metadata);
      call.pipe(call);
    });
    const sockets = [];
    stage.serve((socket) => accept(sockets[sockets.push(socket) - 1]));
    const client = grpcClient(stage.port);
    onTestFinished(() => server.forceShutdown());
    stage.afterwards(() => client.close());
    await script(client, sockets);
  }, web.outbound());
}

async function openStream(client) {
  const call = bidi(client);
  const seen = outcome(call);
  call.write(HELLO);
  await once(call, "data");
  return { call, seen };
}

test("the app learns who calls, and the call is logged at both ends", () =>
  withEcho(async (client) => {
    const { call, seen } = await openStream(client);
    call.end();
    expect(await seen).toMatchObject([{ caller: [expect.stringMatching(/spiffe:.*web/)] }, "hello", { code: "OK" }]);
    for (const proxy of [web, pods[0]]) {
      const record = await mesh.waitFor("the record", () => mesh.accessLog(proxy)[0]);
      expect(record).toMatchObject({ protocol: "HTTP/2", path: "/shop.Api/Call", response_code: 200, bytes_sent: 10 });
    }
  }));

test("a server that dies in the middle of a stream gives UNAVAILABLE", () =>
  withEcho(async (client, sockets) => {
    const { seen } = await openStream(client);
    for (const socket of sockets) socket.resetAndDestroy();
    expect((await seen).slice(1)).toMatchObject([
      "hello",
      { code: "UNAVAILABLE", details: expect.stringContaining("the app") },
    ]);
  }));

test("withdrawing a right ends the stream that relied on it, and refuses the next call", () =>
  withEcho(async (client) => {
    const policy = (pathRegex) => [
      meshConfig({ traffic: { enablePermissiveTrafficPolicyMode: false } }),
      resource("HTTPRouteGroup", "api", { matches: [{ name: "some", pathRegex }] }),
      resource("TrafficTarget", "api", {
        destination: { kind: "ServiceAccount", name: "api", namespace: "shop" },
        sources: [{ kind: "ServiceAccount", name: "web", namespace: "shop" }],
        rules: [{ kind: "HTTPRouteGroup", name: "api", matches: ["some"] }],
      }),
    ];
    const { call, seen } = await openStream(client);
    await mesh.apply("policy.yaml", policy("/shop\\.Api/.*"));
    call.write(HELLO);
    await once(call, "data");
    await mesh.apply("policy.yaml", policy("/other"));
    expect((await seen).at(-1)).toMatchObject({
      code: "PERMISSION_DENIED",
      trailers: { "postern-error": ["access_denied"] },
    });
    await expect(unary(client, HELLO)).rejects.toMatchObject({ code: status.PERMISSION_DENIED });
    await mesh.remove("policy.yaml");
  }));

test("a root rotation fails no call, and leaves an open stream alone", () =>
  withEcho(async (client) => {
    const { call, seen } = await openStream(client);
    let rotating = true;
    const rotation = mesh.cli("rotate").finally(() => {
      rotating = false;
    });
    await mesh.waitFor("the rotation", async () => {
      await unary(client, HELLO).catch((error) => Promise.reject(new GiveUp(error.message)));
      return !rotating;
    });
    expect(await rotation).toMatchObject({ status: 0 });
    call.end(HELLO);
    expect((await seen).slice(1)).toMatchObject(["hello", "hello", { code: "OK" }]);
  }));

test("one connection's calls reach new pods, and pass over one that stops or whose app is down", () =>
  withEcho(async (client) => {
    const callUntil = async (what, done) => {
      const failures = [];
      await mesh.waitFor(what, async () => {
        await Promise.all(
          Array.from({ length: 10 }, () => unary(client, HELLO).catch((error) => failures.push(error.message))),
        );
        return done();
      });
      expect(failures).toEqual([]);
    };
    await unary(client, HELLO);
    const before = mesh.accessLog(pods[0]).length;
    await mesh.apply("more.yaml", [named(pods[1], app.port), named(pods[2], app.port)]);
    await callUntil("calls at all three", () => pods.every((pod) => mesh.accessLog(pod).length > before + 10));

    const pid = mesh.pid(pods[1]);
    process.kill(pid, "SIGTERM");
    await callUntil("the sidecar to stop", () => mesh.pid(pods[1]) !== pid);

    await mesh.apply("more.yaml", [named(pods[2], closedPort)]);
    await callUntil("a call to meet the closed port", () =>
      mesh.logLines(pods[2]).some((line) => line.includes('"UF"')),
    );
  }));
