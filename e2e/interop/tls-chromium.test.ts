// Chromium as a client of our server, and as a home for the engine itself.
import { createHash } from "node:crypto";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import http from "node:http";
import { type Browser, chromium } from "playwright-core";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import {
  chromeHello,
  type HelloSpec,
  loadCertificate,
  readChain,
  specFromClientHello,
  unsupportedOffers,
} from "../../shared/tls/index.ts";
import { connect, createServer, nativeProvider, type TlsSocket } from "../../shared/tls/node/index.ts";
import { listen } from "../../shared/tls/testing/listen.ts";
import { SERVER_NAME } from "../../shared/tls/testing/pair.ts";
import type { ServerOptions } from "../../shared/tls/types.ts";
import { peer } from "../peers/path.ts";
import { casesWithout, IDENTITIES, type Identity } from "./tls/peers.ts";

let browser: Browser;

beforeAll(async () => {
  const pinOf = ({ cert }: Identity) =>
    createHash("sha256").update(readChain(cert)[0]!.publicKey.spki).digest("base64");
  const args = [
    `--ignore-certificate-errors-spki-list=${Object.values(IDENTITIES).map(pinOf).join()}`,
    `--host-resolver-rules=MAP ${SERVER_NAME} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1`,
  ];
  browser = await chromium.launch({ executablePath: peer("chromium"), args });
});
afterAll(() => browser?.close());

async function newPage() {
  const context = await browser.newContext();
  onTestFinished(() => context.close());
  return context.newPage();
}

/** Answers each request, under a new key, with the state of its connection. */
async function serve(files: Identity, tls: Partial<ServerOptions>) {
  const app = http.createServer((request, response) => {
    const { connection, state } = request.socket as unknown as TlsSocket;
    connection.updateKeys(true);
    response.writeHead(200, { connection: "close", "content-type": "text/plain" });
    response.end(JSON.stringify({ ...state, localCertificate: undefined }));
  });
  return listen(
    createServer({ ...files, ALPNProtocols: ["http/1.1"], tls }, (socket) => app.emit("connection", socket)),
  );
}

// Chromium has neither P-521 nor Ed25519.
const cases = casesWithout("P-521").filter(({ files }) => files !== IDENTITIES.p521 && files !== IDENTITIES.ed25519);

test("Chromium connects and resumes with every suite, group and key that it has", async () => {
  const page = await newPage();
  for (const { name, files, options, state } of cases) {
    const certificates = name.startsWith("rsa")
      ? { certificates: [{ ...loadCertificate(nativeProvider, files), ...options }] }
      : {};
    const { port } = await serve(files, { ...options, ...certificates });
    const visit = async () => (await page.goto(`https://${SERVER_NAME}:${port}/`))!.json();
    const retried = name === "P-256" || name === "P-384";
    expect(await visit(), name).toMatchObject({ ...state, alpn: "http/1.1", retried });
    // It may have opened a spare connection before it had a ticket.
    await expect.poll(visit, { timeout: 60_000 }).toMatchObject({ ...state, resumed: true });
  }
});

test("Chromium's real hello is our preset but for what the preset must leave out, and can be replayed", async () => {
  let captured!: HelloSpec;
  const address = await serve(IDENTITIES.p256, {
    getOptions({ raw }) {
      captured ??= specFromClientHello(raw);
      return undefined;
    },
  });
  await (await newPage()).goto(`https://${SERVER_NAME}:${address.port}/`);
  const typesOf = ({ extensions }: HelloSpec) => extensions.map(({ type }) => type);
  expect(captured.suites.toSorted()).toEqual(chromeHello.suites.toSorted());
  expect(typesOf(captured)).toEqual(expect.arrayContaining(typesOf(chromeHello)));
  expect(unsupportedOffers(captured)).toEqual(expect.arrayContaining(["version 0x0303", "compress_certificate"]));

  const socket = connect({ ...address, ca: IDENTITIES.p256.ca, tls: { hello: captured } });
  await once(socket, "secureConnect");
  expect(socket.destroy().state).toMatchObject({ group: "X25519MLKEM768", alpn: "http/1.1" });
});

/** Runs in the page. It is a string, so that the test runner leaves its import alone. */
const MUTUAL_HANDSHAKE = `async ({ ofClient, ofServer }) => {
  const tls = await import("/dist/shared/tls/index.js");
  const provider = tls.portableProvider;
  const side = (files) => ({
    provider,
    certificates: [tls.loadCertificate(provider, files)],
    roots: new tls.TrustBundle(tls.readCertificates(files.ca), provider),
  });
  const client = { ...side(ofClient), serverName: "server.test", sessions: new tls.SessionCache() };
  const server = { ...side(ofServer), clientAuth: "require-and-verify", tickets: new tls.TicketKeys(provider) };
  const results = [];
  for (const word of ["first", "second"]) {
    const [up, down] = [new TransformStream(), new TransformStream()];
    const [near, far] = await Promise.all([
      tls.connectStreams({ readable: down.readable, writable: up.writable }, client),
      tls.acceptStreams({ readable: up.readable, writable: down.writable }, server),
    ]);
    const [echo] = await Promise.all([
      new Response(near.readable).text(),
      new Blob([word]).stream().pipeTo(near.writable),
      far.readable.pipeTo(far.writable),
    ]);
    const { group, resumed, peer } = far.state;
    results.push({ echo, group, resumed, clientKey: peer.leaf.publicKey.algorithm, node: typeof Buffer });
  }
  return results;
}`;

test("the engine, as it is shipped, makes a mutual handshake inside Chromium", async () => {
  const importMap = JSON.stringify({ imports: { "@noble/": "/node_modules/@noble/" } });
  const files = http.createServer(async ({ url }, response) => {
    const isModule = /^\/(dist|node_modules\/@noble)(\/[\w-]+)+\.js$/.test(url!);
    response.setHeader("content-type", isModule ? "text/javascript" : "text/html");
    response.end(
      isModule
        ? await readFile(new URL(`../..${url}`, import.meta.url))
        : `<script type="importmap">${importMap}</script>`,
    );
  });
  const page = await newPage();
  await page.goto(`http://127.0.0.1:${(await listen(files)).port}/`);
  const identities = JSON.stringify({ ofClient: IDENTITIES.rsa, ofServer: IDENTITIES.p256 });
  const common = { group: "X25519MLKEM768", clientKey: "rsa", node: "undefined" };
  expect(await page.evaluate(`(${MUTUAL_HANDSHAKE})(${identities})`)).toEqual([
    { ...common, echo: "first", resumed: false },
    { ...common, echo: "second", resumed: true },
  ]);
});
