// An upgrade to h2c, or a CONNECT, must not become a way round HTTP rules.
import { once } from "node:events";
import { connect } from "node:net";
import { afterAll, expect, test } from "vitest";
import { Flag, FrameType, PREFACE } from "../../sidecar/http2/frames.ts";
import { RawPeer } from "../../sidecar/http2/testing/rig.ts";
import { frame, GET, head, settings } from "../../sidecar/http2/testing/wire.ts";
import { dialogue } from "./differential/dialogue.ts";
import { App } from "./differential/scenario.ts";
import { meshConfig, resource, service, startMesh, workload } from "./testing/index.ts";

const app = await App.start();
const api = await workload("api-1", { serves: [app.port] });
const web = await workload("web-1", { calls: ["api:80"] });
const account = (name) => ({ kind: "ServiceAccount", name, namespace: "shop" });
const mesh = await startMesh([
  api,
  web,
  service("api", [{ port: 80, targetPort: app.port, appProtocol: "http" }]),
  meshConfig({ traffic: { enablePermissiveTrafficPolicyMode: false } }),
  resource("HTTPRouteGroup", "api", { matches: [{ name: "open", pathRegex: "/open" }] }),
  resource("TrafficTarget", "api", {
    destination: account("api"),
    sources: [account("web")],
    rules: [{ kind: "HTTPRouteGroup", name: "api", matches: ["open"] }],
  }),
]);

afterAll(async () => {
  await mesh.close();
  app.close();
});

/** Sends an offer, and gives both ends' sockets and the head that the app got. */
async function offer({ port, serve, afterwards }, lines) {
  const accepted = new Promise(serve);
  const client = connect(port, "127.0.0.1");
  afterwards(() => client.destroy());
  client.write(`GET /open HTTP/1.1\r\nHost: api\r\nConnection: Upgrade, HTTP2-Settings\r\n${lines}\r\n\r\n`);
  const server = await accepted;
  return { client, server, request: String((await once(server, "data"))[0]) };
}

const SWITCHING = "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n";

test("requests after an upgrade are checked, and cannot claim an identity", () =>
  app.play(async (stage) => {
    // A window of 2 bytes, which the first answer must already respect.
    const sockets = await offer(stage, "Upgrade: h2c\r\nHTTP2-Settings: AAQAAAAC");
    const server = new RawPeer(sockets.server, true);
    const received = [];
    sockets.server.on("data", (bytes) => received.push(bytes));
    server.onRequest = (id) => server.send(head(id, { ":status": "204" }));
    server.send(Buffer.from(SWITCHING), settings(), head(1, { ":status": "200" }, false));
    server.send(frame(FrameType.DATA, Flag.END_STREAM, 1, "hello"));

    await once(sockets.client, "readable");
    expect(String(sockets.client.read(SWITCHING.length))).toBe(SWITCHING);
    const client = new RawPeer(sockets.client, false).send(PREFACE, settings());
    client.send(head(3, { ...GET, ":path": "/secret" }));
    client.send(head(5, { ...GET, ":path": "/open", "x-forwarded-client-cert": "forged" }));
    for (const answer of [/HEADERS 1 200/, /HEADERS 3 403/, /HEADERS 5 204/]) await client.sees(answer);

    expect(client.dataBytes).toBe(4);
    expect(String(Buffer.concat(received))).toContain("URI=spiffe:");
    expect(String(Buffer.concat(received))).not.toMatch(/forged|secret/);
    sockets.client.destroy();
    await once(sockets.server, "end");
  }, web.outbound()));

test("an offer that the sidecar could not follow does not reach the app, which cannot accept it", () =>
  app.play(async (stage) => {
    const { client, server, request } = await offer(stage, "Upgrade: h2c, other");
    expect(request).not.toMatch(/^upgrade:/im);
    server.write(SWITCHING);
    expect(String((await once(client, "data"))[0])).toMatch(/^HTTP\/1.1 502/);
  }, web.outbound()));

const afterConnect = (answer, script) =>
  app.play(
    dialogue(async (d) => {
      await d.ask("CONNECT /open HTTP/1.1\r\nHost: api\r\n\r\n");
      await d.answer(answer);
      await script(d);
    }),
    web.outbound(),
  );

test("an ordinary handler's 200 to CONNECT opens no tunnel", async () => {
  const transcript = await afterConnect("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n", (d) => {
    d.client.send("GET /secret HTTP/1.1\r\nHost: api\r\n\r\n");
    return d.client.read("HTTP/1.1 403");
  });
  expect(transcript.at(-1)).toBe("client read HTTP/1.1 403");
});

test("a proxy's 200 to an allowed CONNECT does", async () => {
  const transcript = await afterConnect("HTTP/1.1 200 Connection established\r\n\r\n", (d) => d.ask("\0opaque"));
  expect(transcript.at(-1)).toBe("app read \0opaque");
});
