// Our client against the servers of Go, OpenSSL and GnuTLS, always with client certificates.
import { once } from "node:events";
import { describe, expect, test } from "vitest";
import { freePort } from "../../shared/testing/ports.ts";
import { defaultSpec } from "../../shared/tls/hello/default.ts";
import { chromeHello, firefoxHello, randomHello, SessionCache } from "../../shared/tls/index.ts";
import { connect, nativeProvider, type TlsSocket } from "../../shared/tls/node/index.ts";
import { SERVER_NAME } from "../../shared/tls/testing/pair.ts";
import { seededRandom } from "../../shared/tls/testing/random.ts";
import type { ClientOptions } from "../../shared/tls/types.ts";
import {
  casesWithout,
  countingKeys,
  folderWith,
  GNUTLS_FILES,
  IDENTITIES,
  type Identity,
  OPENSSL_FILES,
  run,
} from "./tls/peers.ts";

const GO = {
  name: "Go",
  cases: casesWithout(),
  command: (port: number) => `tls-peer server 127.0.0.1:${port}`,
  ready: "listening",
};
// Debian's OpenSSL and GnuTLS have no ML-KEM. The unit tests cover it with Node's OpenSSL.
const OPENSSL = {
  name: "OpenSSL",
  cases: casesWithout("X25519MLKEM768"),
  command: (port: number) => `openssl s_server -accept 127.0.0.1:${port} -rev -Verify 3 -alpn test ${OPENSSL_FILES}`,
  ready: "ACCEPT",
};
const GNUTLS = {
  name: "GnuTLS",
  cases: casesWithout("X25519MLKEM768"),
  command: (port: number) => `gnutls-serv -p ${port} --echo -r --verify-client-cert --alpn test ${GNUTLS_FILES}`,
  ready: "done",
};

async function start({ command, ready }: typeof GO, files: Identity = IDENTITIES.p256, flags = "") {
  const port = await freePort();
  const server = run(command(port) + flags, folderWith(files));
  await server.printed(ready);
  const dial = (tls: Partial<ClientOptions>) =>
    connect({ host: "127.0.0.1", port, servername: SERVER_NAME, ALPNProtocols: ["test"], ...files, tls });
  return { server, dial };
}

/** A palindrome, since OpenSSL's echo reverses each line. */
async function echo(socket: TlsSocket) {
  socket.write("level\n");
  expect(String(await once(socket, "data"))).toBe("level\n");
}

async function visit(socket: TlsSocket) {
  await echo(socket);
  await once(socket.end(), "close");
  return socket.state;
}

describe.each([GO, OPENSSL, GNUTLS])("$name", (peer) => {
  test.each(peer.cases)("$name, in full and resumed", async ({ files, options, state }) => {
    const { dial } = await start(peer, files);
    const sessions = new SessionCache();
    for (const resumed of [false, true]) {
      expect(await visit(dial({ ...options, sessions }))).toMatchObject({ ...state, resumed, alpn: "test" });
    }
  });

  test("a retry, in full and resumed", async () => {
    const { dial } = await start(peer);
    const sessions = new SessionCache();
    const spec = defaultSpec({ provider: nativeProvider, sessions });
    const hello = {
      ...spec,
      extensions: spec.extensions.map((each) => (each.type === "key_share" ? { ...each, groups: [] } : each)),
    };
    for (const resumed of [false, true])
      expect(await visit(dial({ hello, sessions }))).toMatchObject({ resumed, retried: true });
  });

  test("a key update in each direction", async () => {
    const provider = countingKeys();
    const socket = (await start(peer)).dial({ provider });
    await echo(socket);
    const before = provider.keys;
    socket.connection.updateKeys(true);
    await visit(socket);
    expect(provider.keys - before).toBe(2);
  });

  test("browser-shaped and random hellos, in full and resumed", async () => {
    const { dial } = await start(peer);
    for (const hello of [chromeHello, firefoxHello, ...[1, 2, 3, 4].map((seed) => randomHello(seededRandom(seed)))]) {
      const sessions = new SessionCache();
      for (const resumed of [false, true]) expect(await visit(dial({ hello, sessions }))).toMatchObject({ resumed });
    }
  });

  test("the refusal of a client without a certificate is explained", async () => {
    const socket = (await start(peer)).dial({ certificates: [] });
    expect((await once(socket, "error"))[0]).toMatchObject({ code: "peer_alert", alert: "certificate_required" });
  });
});

test("Go's keying material is ours, and its staple and SCTs arrive", async () => {
  const { server, dial } = await start(GO);
  const socket = dial({});
  await echo(socket);
  await server.printed(`material=${socket.exportKeyingMaterial(48, "label", Buffer.from("context")).toString("hex")}`);
  const expected = { ocspStaple: Uint8Array.of(1, 2), scts: [Uint8Array.of(3), Uint8Array.of(4, 5)] };
  expect((await visit(socket))?.peer).toMatchObject(expected);
});

test("a retry with OpenSSL's cookie", async () => {
  const port = await freePort();
  const files = IDENTITIES.p256;
  const server = run(`openssl s_server -accept 127.0.0.1:${port} -stateless ${OPENSSL_FILES}`, folderWith(files));
  await server.printed("ACCEPT");
  // A stateless server cannot tell a ChangeCipherSpec from the start of a new connection.
  const hello = { ...defaultSpec({ provider: nativeProvider }), compatibilityMode: false };
  const socket = connect({ host: "127.0.0.1", port, ...files, tls: { hello } });
  socket.write("through\n");
  await server.printed("through");
  expect(socket.destroy().state?.retried).toBe(true);
});

test.each([
  [OPENSSL, " -tls1_2"],
  [GNUTLS, " --priority NORMAL:-VERS-TLS1.3"],
])("a TLS 1.2 server of $name is named as such", async (peer, flags) => {
  const [error] = await once((await start(peer, IDENTITIES.p256, flags)).dial({ hello: chromeHello }), "error");
  expect(error.message).toMatch(/not speak TLS 1\.3|TLS 1\.3 is required/);
});
