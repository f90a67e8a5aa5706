import { once } from "node:events";
import { createServer, request } from "node:http";
import { createServer as createHttpsServer } from "node:https";
import { text } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { createLogger } from "../../shared/log.ts";
import { makeSelfSigned } from "../../shared/pki/testing/index.ts";
import { startProbes } from "./server.ts";

async function listen(server, host = "127.0.0.1") {
  await once(server.listen(0, host), "listening");
  onTestFinished(() => server.close().closeAllConnections());
  return server.address().port;
}

/** Records one probe, and resolves to a way to call it as the kubelet would. */
async function probe(target, { host = "127.0.0.1", timeoutSeconds = 20 } = {}) {
  const spare = createServer();
  const port = await listen(spare, host);
  spare.close();
  const route = { port, path: "/probe", timeoutSeconds, target: { type: "http", path: "/", headers: [], ...target } };
  onTestFinished(
    (
      await startProbes(
        [route],
        createLogger("test", () => {}),
        host,
      )
    ).close,
  );
  return async (options = {}) => {
    const [response] = await once(request({ host, port, path: "/probe", agent: false, ...options }).end(), "response");
    return { status: response.statusCode, body: await text(response) };
  };
}

test("the app sees the recorded request and nothing of the caller's, and the caller sees only a status", async () => {
  const seen = [];
  const app = createServer(({ url, headers }, response) => {
    seen.push({ url, headers });
    response.end("private");
  });
  const headers = [
    { name: "Host", value: "shop.test" },
    { name: "Accept", value: "" },
  ];
  const call = await probe({ port: await listen(app), path: "/health?deep=1", headers });
  expect(await call({ headers: { authorization: "x", "user-agent": "kube-probe/1.34" } })).toEqual({
    status: 200,
    body: "",
  });
  for (const other of [{ path: "/probe/../admin" }, { path: "/probe?x=1" }, { path: "/health" }, { method: "POST" }]) {
    expect((await call(other)).status).toBe(404);
  }
  expect(seen).toEqual([
    { url: "/health?deep=1", headers: { host: "shop.test", "user-agent": "kube-probe/1.34", connection: "close" } },
  ]);
});

test("a TCP probe reaches only the port that was recorded", async () => {
  const [port, other] = [await listen(createServer()), await listen(createServer())];
  const call = await probe({ type: "tcp", port });
  expect((await call({ headers: { "Original-Tcp-Port": port } })).status).toBe(200);
  expect((await call({ headers: { "Original-Tcp-Port": other } })).status).toBe(404);
});

test.each([
  ["to a failing path is followed", "/failing", 500],
  ["to another host is a success, and is not followed", "http://127.0.0.2:1/", 200],
  ["in a loop fails", "/", 503],
])("a redirect %s", async (_, location, status) => {
  const app = createServer(({ url }, response) => response.writeHead(url === "/" ? 302 : 500, { location }).end());
  const call = await probe({ port: await listen(app) });
  expect((await call()).status).toBe(status);
});

test("an HTTPS probe takes any certificate", async () => {
  const { cert, key } = makeSelfSigned();
  const call = await probe({
    type: "https",
    port: await listen(createHttpsServer({ cert, key }, (_, response) => response.end())),
  });
  expect((await call()).status).toBe(200);
});

test.each(["http", "grpc"])("a %s probe of an app that hangs fails at its own timeout", async (type) => {
  const app = createServer(() => {}).on("clientError", () => {});
  const call = await probe({ type, service: "", port: await listen(app) }, { timeoutSeconds: 0.1 });
  expect(await call()).toEqual({ status: 503, body: "no answer in time\n" });
});

test("the app is dialled on the address that the kubelet dialled, so one that listens on another fails", async () => {
  const port = await listen(createServer((_, response) => response.end()));
  const call = await probe({ port }, { host: "127.0.0.2" });
  expect(await call()).toEqual({ status: 503, body: expect.stringContaining("ECONNREFUSED") });
});
