// Our server against the clients of Go, OpenSSL, GnuTLS and curl, always with client certificates.
import { once } from "node:events";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { freePort } from "../../shared/testing/ports.ts";
import { loadCertificate, TicketKeys } from "../../shared/tls/index.ts";
import { createServer, nativeProvider, type TlsSocket } from "../../shared/tls/node/index.ts";
import { listen } from "../../shared/tls/testing/listen.ts";
import type { ClientHelloInfo, ServerOptions } from "../../shared/tls/types.ts";
import { waitFor } from "../local/testing/wait.ts";
import { casesWithout, countingKeys, folderWith, GNUTLS_FILES, IDENTITIES, OPENSSL_FILES, run } from "./tls/peers.ts";

const ANSWER = "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 5\r\n\r\npong\n";

/** Answers anything with a pong, which it sends under a new key, and closes. */
async function start(tls: Partial<ServerOptions> = {}, files = IDENTITIES.p256) {
  const sockets: TlsSocket[] = [];
  const server = createServer({ ...files, requestCert: true, allowHalfOpen: true, tls }, (socket) => {
    sockets.push(socket);
    socket.on("end", () => socket.end());
    socket.once("data", () => {
      socket.connection.updateKeys();
      socket.end(ANSWER);
    });
  });
  return { server, sockets, port: (await listen(server)).port, dir: folderWith(files) };
}

async function ping(command: string, dir: string) {
  const client = run(command, dir);
  client.stdin.end("ping\n");
  const result = await client.ended();
  expect(result).toEqual({ status: 0, output: expect.stringContaining("pong") });
  return result.output;
}

const sClient = (port: number) => `openssl s_client -connect 127.0.0.1:${port} -verify_ip 127.0.0.1 ${OPENSSL_FILES}`;
const gnutlsCli = (port: number) => `gnutls-cli -p ${port} ${GNUTLS_FILES} 127.0.0.1`;
const curl = (port: number) => `curl -q -sS --cacert ca.pem --cert cert.pem --key key.pem https://127.0.0.1:${port}/`;
const classical = casesWithout("X25519MLKEM768");

/** Each connects twice, the second time with the first's ticket. */
const CLIENTS = [
  { name: "Go", cases: casesWithout(), commands: (port: number) => [`tls-peer client 127.0.0.1:${port}`] },
  {
    name: "OpenSSL",
    cases: classical,
    commands: (port: number) => ["out", "in"].map((way) => `${sClient(port)} -quiet -sess_${way} session`),
  },
  { name: "GnuTLS", cases: classical, commands: (port: number) => [`${gnutlsCli(port)} --resume --waitresumption`] },
  { name: "curl", cases: classical, commands: (port: number) => [`${curl(port)} https://127.0.0.1:${port}/again`] },
];

describe.each(CLIENTS)("$name", ({ cases, commands }) => {
  test.each(cases)("$name, in full and resumed, with a key update", async ({ name, files, options, state }) => {
    const { sockets, port, dir } = await start(options, files);
    for (const command of commands(port)) await ping(command, dir);
    expect(sockets.map((socket) => socket.state)).toMatchObject(
      [false, true].map((resumed) => ({ ...state, resumed })),
    );
    expect(sockets.map(({ authorized }) => authorized)).toEqual([true, true]);
    // None of them sends a P-521 share unasked.
    if (name === "P-521") expect(sockets[0]!.state?.retried).toBe(true);
  });
});

test.each([
  ["OpenSSL", sClient, "Verify return code", "K\n"],
  ["GnuTLS", (port: number) => `${gnutlsCli(port)} --inline-commands`, "Simple Client Mode", "^rekey^\n"],
])("%s asks for a key update, and gets one", async (_, command, ready, keystrokes) => {
  const provider = countingKeys();
  const { port, dir } = await start({ provider, tickets: undefined });
  const client = run(command(port), dir);
  await client.printed(ready);
  await waitFor("the handshake's keys", () => provider.keys === 4);
  client.stdin.write(keystrokes);
  await waitFor("a new key in each direction", () => provider.keys === 6);
  client.stdin.write("ping\n");
  await client.printed("pong");
});

test("Go gets our ALPN protocol, keying material, staple and SCTs", async () => {
  const extras = { ocspStaple: Uint8Array.of(0xab), scts: [Uint8Array.of(0xcd), Uint8Array.of(0xef)] };
  const certificates = [{ ...loadCertificate(nativeProvider, IDENTITIES.p256), ...extras }];
  const { server, port, dir } = await start({ certificates, alpn: ["test"] });
  const material = once(server, "secureConnection").then(([socket]) =>
    socket.exportKeyingMaterial(48, "label", Buffer.from("context")),
  );
  const output = await ping(`tls-peer client 127.0.0.1:${port}`, dir);
  expect(output).toContain(`alpn=test material=${(await material).toString("hex")} staple=ab scts=[cd ef]`);
});

test.each([undefined, ["P-521"] as const])("OpenSSL's early data is skipped, with groups %j", async (groups) => {
  const hellos: ClientHelloInfo[] = [];
  const tickets = new TicketKeys(nativeProvider);
  const { sockets, port, dir } = await start({ groups, tickets, getOptions: (hello) => void hellos.push(hello) });
  // Only another server's ticket can invite early data.
  const otherPort = await freePort();
  await run(`openssl s_server -accept 127.0.0.1:${otherPort} -early_data ${OPENSSL_FILES}`, dir).printed("ACCEPT");
  const first = run(`${sClient(otherPort)} -sess_out session`, dir);
  await waitFor("a ticket", () => existsSync(join(dir, "session")));
  first.stdin.end();
  await first.ended();

  const output = await ping(`${sClient(port)} -ign_eof -sess_in session -early_data cert.pem`, dir);
  expect(output).toContain("Early data was rejected");
  expect(hellos[0]!.extensions.has(42)).toBe(true);
  expect(sockets[0]!.state).toMatchObject({ resumed: false, retried: groups !== undefined });
});

test.each([
  ["OpenSSL", (port: number) => `${sClient(port)} -tls1_2`],
  ["GnuTLS", (port: number) => `${gnutlsCli(port)} --priority NORMAL:-VERS-TLS1.3`],
  ["curl", (port: number) => `${curl(port)} --tls-max 1.2`],
])("%s with TLS 1.2 gets protocol_version", async (_, command) => {
  const { server, port, dir } = await start();
  const refused = once(server, "tlsClientError");
  expect((await run(command(port), dir).ended()).output).toMatch(/protocol version/);
  expect((await refused)[0].code).toBe("old_version");
});

test("curl's distrust of our root is explained", async () => {
  const { server, port, dir } = await start();
  const refused = once(server, "tlsClientError");
  await run(`curl -q -sS https://127.0.0.1:${port}/`, dir).ended();
  expect((await refused)[0]).toMatchObject({ code: "peer_alert", alert: "unknown_ca" });
});
