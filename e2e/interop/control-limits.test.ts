// Goes past the limits of the controller's stream and of its webhooks. The time limits run in real time, side by side.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { request } from "node:https";
import { createConnection, type Socket } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { connect, createSecureContext } from "node:tls";
import { Registry } from "prom-client";
import { describe, expect, test } from "vitest";
import { createAdmissionServer } from "../../controller/admission/server.ts";
import { createLogger } from "../../shared/log.ts";
import { createCsr } from "../../shared/pki/csr.ts";
import { generateKey } from "../../shared/pki/keys.ts";
import { makeCa } from "../../shared/pki/testing/index.ts";
import { encodeFrame } from "../../shared/protocol/frames.ts";
import { MAX_CONTROLLER_MESSAGE_BYTES } from "../../shared/protocol/messages.ts";
import { MessageStream } from "../../shared/protocol/stream.ts";
import { ControlPlane, SERVER_NAME } from "../local/testing/in-process.ts";
import { waitFor, workload } from "../local/testing/index.ts";

const host = "127.0.0.1";
const nested = (depth: number) => `${'{"a":'.repeat(depth)}1${"}".repeat(depth)}`;
const closed = (socket: Socket) =>
  new Promise((resolve) =>
    socket
      .on("error", () => {})
      .on("close", resolve)
      .resume(),
  );

/** A controller of the test's own, so that one test's crowd is not another's. */
async function startPlane() {
  const plane = new ControlPlane([await workload("web-1")]);
  const replica = await plane.replica();
  return { plane, replica, [Symbol.asyncDispose]: () => plane[Symbol.asyncDispose]() };
}

function dial({ plane, replica }) {
  const ca = readFileSync(join(plane.dir, "roots.pem"));
  const heard = [];
  const stream = new MessageStream(connect({ host, port: replica.port, servername: SERVER_NAME, ca }), {
    maxMessageBytes: MAX_CONTROLLER_MESSAGE_BYTES,
    onMessage: (message) => heard.push(message),
    onClose() {},
  });
  const hear = (type: string) => waitFor(type, () => heard.find((message) => message.type === type));
  const hello = () => {
    stream.send({ type: "hello", versions: [1], release: "test", token: replica.tokenFor("web-1"), epoch: 0 });
  };
  return { stream, heard, hear, hello, [Symbol.dispose]: () => stream.close() };
}

async function startWebhooks() {
  const mesh = await startPlane();
  const ca = makeCa();
  const server = createAdmissionServer({
    store: mesh.replica.store,
    log: createLogger("test", () => {}),
    registry: new Registry(),
    image: "postern",
    pullPolicy: "Never",
    pullSecrets: [],
    meshName: "osm",
    obstacle: () => undefined,
  });
  const { cert, key } = ca.leaf({ dnsNames: ["webhook.test"] });
  server.useCertificate({ cert, key });
  const address = { host, port: await server.listen(0, host), servername: "webhook.test", ca: ca.cert };
  /** A body that does not end is sent in chunks, so the server is not told its length. */
  const post = async (path: string, body: string, { end = true } = {}) => {
    const headers = { "content-type": "application/json" };
    const outgoing = request({ ...address, path, method: "POST", headers, agent: false });
    if (end) outgoing.end(body);
    else outgoing.write(body);
    const [response] = await once(outgoing, "response");
    outgoing.on("error", () => {});
    return { status: response.statusCode, ...JSON.parse(await text(response)) };
  };
  return { address, post, [Symbol.asyncDispose]: () => server.close().then(mesh[Symbol.asyncDispose]) };
}

function review(kind: { group: string; version: string; kind: string }, spec: string, { update = false } = {}) {
  const apiVersion = [kind.group, kind.version].filter(Boolean).join("/");
  const object = `{"apiVersion":"${apiVersion}","kind":"${kind.kind}","metadata":{"name":"a","namespace":"shop"},"spec":${spec}}`;
  const oldObject = update ? object : "null";
  return `{"request":{"uid":"1","namespace":"shop","kind":${JSON.stringify(kind)},"object":${object},"oldObject":${oldObject}}}`;
}
const ROUTES = { group: "specs.smi-spec.io", version: "v1alpha4", kind: "HTTPRouteGroup" };
const POD = { group: "", version: "v1", kind: "Pod" };

describe.concurrent("past a limit on waiting", () => {
  test("a stream that sends no hello is told so, and closed", async () => {
    await using mesh = await startPlane();
    using sidecar = dial(mesh);
    expect(await sidecar.hear("goodbye")).toMatchObject({ code: "BAD_MESSAGE", message: "no hello came" });
    await waitFor("the stream to close", () => sidecar.stream.closed);
  });

  test("a connection that begins no handshake is closed, by the stream's port and the webhooks'", async () => {
    await using mesh = await startPlane();
    await using webhooks = await startWebhooks();
    const sockets = [mesh.replica.port, webhooks.address.port].map((port) => createConnection(port, host));
    for (const socket of sockets) void closed(socket);
    await waitFor("both to close", () => sockets.every((socket) => socket.closed), 90_000).finally(() => {
      for (const socket of sockets) socket.destroy();
    });
  });

  test("an admission request that stalls gets 408", async () => {
    await using webhooks = await startWebhooks();
    expect((await webhooks.post("/validate", "{", { end: false })).status).toBe(408);
  });

  test("a stream is turned away while 4,096 wait for their tokens to be checked, and let in afterwards", async () => {
    await using mesh = await startPlane();
    const { store } = mesh.replica;
    const authenticate = store.authenticate.bind(store);
    const { promise: answering, resolve: answer } = Promise.withResolvers<void>();
    store.authenticate = (token) => answering.then(() => authenticate(token));
    const secureContext = createSecureContext({ ca: readFileSync(join(mesh.plane.dir, "roots.pem")) });
    const options = { host, port: mesh.replica.port, servername: SERVER_NAME, secureContext };
    const hello = encodeFrame('{"type":"hello","versions":[1],"release":"test","token":"t","epoch":0}');
    const leaveHello = () => closed(connect(options).end(hello));
    const refused = () => mesh.plane.lines.some((line) => line.includes("waiting to be let in"));
    let sent = 0;
    for (; sent < 5000 && !refused(); sent += 64) await Promise.all(Array.from({ length: 64 }, leaveHello));
    expect(sent).toBeGreaterThan(4096);

    using late = dial(mesh);
    expect(await late.hear("goodbye")).toMatchObject({
      code: "UNAVAILABLE",
      message: "4096 sidecars are waiting to be let in",
    });
    answer();
    using next = dial(mesh);
    next.hello();
    await next.hear("welcome");
  });
});

describe("past a limit on size, nesting, count or rate", () => {
  test("requests for certificates are denied with the rate, and served again later", async () => {
    await using mesh = await startPlane();
    using sidecar = dial(mesh);
    sidecar.hello();
    await sidecar.hear("welcome");
    const names = { dnsNames: ["web.shop.cluster.local"], uris: ["spiffe://cluster.local/web/shop"] };
    const csr = createCsr(await generateKey(), names);
    const root = mesh.replica.controller.roots.view.current.signer;
    let requests = 0;
    const ask = () => {
      const request = ++requests;
      sidecar.stream.send({ type: "csr", request, purpose: "mesh", root, csr });
      return waitFor("an answer", () => sidecar.heard.find((message) => message.request === request));
    };
    const answers = await Promise.all(Array.from({ length: 100 }, ask));
    expect(answers[0].type).toBe("certificate");
    expect(answers.find(({ type }) => type === "denied")).toMatchObject({
      code: "TOO_MANY_REQUESTS",
      message: expect.stringContaining("20 certificates, then one a second"),
    });
    await waitFor("another certificate", async () => (await ask()).type === "certificate");
  });

  const held = { serial: "01", root: "r", notAfter: 1, purpose: "mesh" };
  test.each([
    ["too many certificates", JSON.stringify(Array(65).fill(held)), "the field certificates of a holding message"],
    ["deep nesting", nested(5000), "the field certificates of a holding message"],
    ["too many bytes", `"${"x".repeat(40_000)}"`, "over the limit of 32768 bytes"],
  ])("a message with %s ends the stream, with the reason", async (_, certificates, reason) => {
    await using mesh = await startPlane();
    using sidecar = dial(mesh);
    sidecar.hello();
    await sidecar.hear("welcome");
    sidecar.stream.sendFrames(encodeFrame(`{"type":"holding","epoch":0,"before":0,"certificates":${certificates}}`));
    expect(await sidecar.hear("goodbye")).toMatchObject({
      code: "BAD_MESSAGE",
      message: expect.stringContaining(reason),
    });
  });

  test("an admission request of unstated length gets 413 before it has ended", async () => {
    await using webhooks = await startWebhooks();
    expect((await webhooks.post("/validate", " ".repeat(7 * 1024 * 1024 + 1), { end: false })).status).toBe(413);
  });

  test("a ninth large admission request at once gets 429, while small ones pass", async () => {
    await using webhooks = await startWebhooks();
    const head =
      "POST /validate HTTP/1.1\r\nhost: a\r\ncontent-type: application/json\r\ncontent-length: 1000000\r\n\r\n";
    const small = review(ROUTES, '{"matches":[]}');
    const large = () => webhooks.post("/validate", small.padEnd(200_000));
    const slow = Array.from({ length: 8 }, () => connect(webhooks.address));
    try {
      await Promise.all(slow.map((socket) => new Promise((resolve) => socket.write(head, resolve))));
      expect(await large()).toMatchObject({ status: 429, message: "8 large requests are under way; try again" });
      expect((await webhooks.post("/validate", small)).response.allowed).toBe(true);
    } finally {
      for (const socket of slow) socket.destroy();
    }
    await waitFor("room", async () => (await large()).response.allowed);
  });

  test.each([
    ["a resource", "/validate", review(ROUTES, nested(100))],
    ["an update", "/validate", review(ROUTES, nested(100_000), { update: true })],
    ["a pod", "/mutate-pod-creation", review(POD, nested(100_000))],
  ])("%s that nests too deep is refused by name", async (_, path, body) => {
    await using webhooks = await startWebhooks();
    expect((await webhooks.post(path, body)).response).toMatchObject({
      allowed: false,
      status: { code: 400, message: expect.stringContaining("nested more than 64 levels deep") },
    });
  });

  test("a list that is too long is refused by name", async () => {
    await using webhooks = await startWebhooks();
    const matches = Array.from({ length: 5001 }, (_, index) => ({ name: `m${index}` }));
    const { response } = await webhooks.post("/validate", review(ROUTES, JSON.stringify({ matches })));
    expect(response.status.message).toMatch(/^spec\.matches: .*5,?000/);
  });

  test("of a thousand faults in a resource, the first 20 are named", async () => {
    await using webhooks = await startWebhooks();
    const spec = JSON.stringify({ matches: Array(1000).fill({ name: 1 }) });
    const { response } = await webhooks.post("/validate", review(ROUTES, spec));
    expect(response.status.message.match(/spec\.matches\[\d+\]/g)).toHaveLength(20);
  });

  test("the 1,025th connection to the webhooks is closed, and one is taken again once there is room", async () => {
    await using webhooks = await startWebhooks();
    const crowd = Array.from({ length: 1024 }, () => createConnection(webhooks.address.port, host));
    const valid = () => webhooks.post("/validate", review(ROUTES, '{"matches":[]}'));
    try {
      await Promise.all(crowd.map((socket) => once(socket, "connect")));
      // The server may not have taken them all from the kernel's queue yet.
      await waitFor("a refusal", () =>
        valid().then(
          () => false,
          ({ code }) => code === "ECONNRESET",
        ),
      );
    } finally {
      for (const socket of crowd) socket.destroy();
    }
    await waitFor("room", async () => (await valid()).response.allowed);
  });
});
