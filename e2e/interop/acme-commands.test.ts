import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { readChain } from "../../shared/pki/files.ts";
import { scratchFolder } from "../../shared/pki/on-demand/testing/index.ts";
import { startEdge, visit } from "../local/testing/edge.ts";
import { freePort, postern, startApp, waitFor } from "../local/testing/index.ts";
import { EXTERNAL_ACCOUNT, startPebble } from "./testing/pebble.ts";

const [pebble, app] = await Promise.all([startPebble(), startApp("shop")]);
afterAll(() => Promise.all([pebble.close(), app.close()]));

function setUp() {
  const cache = scratchFolder();
  const flags = [...pebble.flags, "--cache", cache];
  return {
    cache,
    stored: (name = "shop.test") => readChain(readFileSync(join(cache, `${name}.pem`)))[0]!,
    edgeFlags: (port: number) => [
      "--listen",
      `127.0.0.1:${port}`,
      "--target",
      `127.0.0.1:${app.port}`,
      "--domain",
      "shop.test",
      ...flags,
    ],
    async cert(...args: string[]) {
      const { status, stdout, stderr } = await postern(["cert", ...args, ...flags]);
      if (status !== 0) throw new Error(stderr);
      return stdout;
    },
  };
}

const served = async (port: number) =>
  (await waitFor("the edge", () => visit(port, "shop.test", pebble.roots[0]))).certificate;
const orders = () => pebble.log().match(/Added order/g)?.length ?? 0;

test("the edge proves its domain on its own port, keeps it over a restart, and renews when the CA urges", async () => {
  const { edgeFlags, cert, stored } = setUp();
  const port = pebble.tlsPort;
  const before = orders();
  let edge = await startEdge([...edgeFlags(port), "--accept-tos"]);
  const first = await served(port);
  const restart = async () => {
    edge.signal("SIGTERM");
    expect(await edge.exited).toBe(0);
    edge = await startEdge(edgeFlags(port));
  };
  await restart();
  expect([(await served(port)).serial, orders() - before]).toEqual([first.serial, 1]);

  await pebble.urgeRenewal(first);
  await restart();
  await waitFor("a renewal", async () => (await served(port)).serial !== first.serial);

  const second = await served(port);
  await cert("revoke", "shop.test");
  edge.signal("SIGHUP");
  await waitFor("a replacement", async () => (await served(port)).serial !== second.serial);

  await cert("renew", "--force", "--via-edge");
  edge.signal("SIGHUP");
  await waitFor("the command's certificate", async () => (await served(port)).serial === stored().serial);
  expect(orders() - before).toBe(4);
});

test("of two edges with one cache, either answers http-01, and one order serves both", async () => {
  const { edgeFlags } = setUp();
  const [ports, before] = [[await freePort(), await freePort()], orders()];
  const flags = ["--accept-tos", "--challenge", "http-01", "--http-listen"];
  // This one has another domain, which the CA refuses, so the challenge that it answers is the other's.
  await startEdge([
    ...edgeFlags(await freePort()).map((flag) => flag.replace("shop.test", "blocked.test")),
    ...flags,
    `${pebble.httpPort}`,
  ]);
  await Promise.all(ports.map(async (port) => startEdge([...edgeFlags(port), ...flags, `${await freePort()}`])));
  expect((await served(ports[0]!)).serial).toBe((await served(ports[1]!)).serial);
  expect(orders() - before).toBe(1);
});

test("without --accept-tos the edge stops, and shows where the terms are", async () => {
  const { status, stderr } = await postern(["edge", ...setUp().edgeFlags(await freePort())]);
  expect([status, stderr]).toEqual([
    1,
    expect.stringMatching(/postern: the CA has terms of service at .*--accept-tos/),
  ]);
});

test("obtain, renew, list and revoke", async () => {
  const { cache, cert, stored } = setUp();
  const listen = ["--http-listen", `${pebble.httpPort}`];
  const keyFile = join(scratchFolder(), "eab");
  writeFileSync(keyFile, `\ufeff${EXTERNAL_ACCOUNT.hmacKey}\r\n`);
  const account = [
    "--accept-tos",
    "--email",
    "ops@shop.test",
    "--acme-eab-kid",
    EXTERNAL_ACCOUNT.kid,
    "--acme-eab-key-file",
    keyFile,
  ];
  expect(await cert("obtain", "-d", "shop.test", "-d", "www.shop.test", ...listen, ...account)).toMatch(
    /^Obtained shop.test/,
  );
  const first = stored();
  expect(await cert("renew", ...listen)).toMatch(/^Kept shop.test/);
  await pebble.urgeRenewal(first);
  expect(await cert("account", "change-key")).toMatch(/is valid; contact: mailto:ops@shop.test/);
  expect(await cert("renew", "--tls-listen", `${pebble.tlsPort}`)).toMatch(/^Obtained shop.test/);
  const second = stored();
  expect(second.dnsNames.toSorted()).toEqual(["shop.test", "www.shop.test"]);
  expect((await postern(["cert", "list", "--cache", cache])).stdout).toMatch(/\nshop.test +valid .* ACME at https:/);

  await cert("revoke", "--cert", join(cache, "shop.test.pem.bak"), "--reason", "superseded");
  await cert("revoke", "shop.test", "--reason", "keyCompromise");
  expect([(await pebble.status(first)).Reason, (await pebble.status(second)).Reason]).toEqual([4, 1]);
  expect(await cert("account", "deactivate")).toMatch(/is deactivated/);
  expect(readdirSync(cache)).toEqual(["shop.test.pem.bak", "shop.test.pem.revoked"]);
});

test("a wildcard needs a DNS script, and is then obtained", async () => {
  const { cert, stored } = setUp();
  const wildcard = ["obtain", "-d", "*.shop.test", "--accept-tos", "--dns-resolver", pebble.resolver];
  await expect(cert(...wildcard)).rejects.toThrow(/only dns-01 can prove the wildcard/);
  await cert(...wildcard, "--dns-script", pebble.dnsScript);
  expect(stored("_.shop.test").dnsNames).toEqual(["*.shop.test"]);
});

test.each([
  ["cert obtain", 1],
  ["edge", 0],
])(
  "postern %s removes its DNS record and its lock when it is stopped in the middle of an order",
  async (command, status) => {
    const { cache, edgeFlags } = setUp();
    const script = join(scratchFolder(), "dns.sh");
    const body = 'case $1 in present) kill -TERM $PPID;; cleanup) sleep 0.5; kill -0 $PPID && touch "$0.done";; esac';
    writeFileSync(script, `#!/bin/sh\n${body}\n`, { mode: 0o700 });
    const flags = edgeFlags(await freePort()).slice(command === "edge" ? 0 : 4);
    const dns = ["--accept-tos", "--dns-script", script, "--dns-resolver", pebble.resolver];
    expect(await postern([...command.split(" "), ...flags, ...dns])).toMatchObject({ status });
    expect(existsSync(`${script}.done`)).toBe(true);
    expect(readdirSync(cache)).toEqual([expect.stringMatching(/^_account-/)]);
  },
);
