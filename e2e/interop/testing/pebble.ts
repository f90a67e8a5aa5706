// Pebble, Let's Encrypt's test CA. It checks every challenge, and finds names through a DNS server of its own.
import { type ChildProcess, spawn } from "node:child_process";
import { Resolver } from "node:dns/promises";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Certificate } from "../../../shared/pki/certificate.ts";
import { certificatesToPem } from "../../../shared/pki/files.ts";
import { httpRequest } from "../../../shared/pki/issuers/http.ts";
import { makeCa } from "../../../shared/pki/testing/index.ts";
import { freePort } from "../../../shared/testing/ports.ts";
import { waitFor } from "../../local/testing/wait.ts";
import { peer } from "../../peers/path.ts";

export const EXTERNAL_ACCOUNT = { kid: "customer-1", hmacKey: Buffer.alloc(32, 0xfb).toString("base64url") };

export type Pebble = Awaited<ReturnType<typeof startPebble>>;

/** `host` is where the directory listens. `config` goes into Pebble's own. */
export async function startPebble({ host = "127.0.0.1", config = {} } = {}) {
  const folder = mkdtempSync(join(tmpdir(), "postern-pebble-"));
  const write = (name: string, content: string, mode = 0o600) => {
    writeFileSync(join(folder, name), content, { mode });
    return join(folder, name);
  };
  const ports = await Promise.all(Array.from({ length: 6 }, freePort));
  const [port, adminPort, dnsPort, dnsAdminPort, httpPort, tlsPort] = ports as [
    number,
    number,
    number,
    number,
    number,
    number,
  ];
  const ca = makeCa();
  const { cert, key } = ca.leaf({ ipAddresses: [...new Set([host, "127.0.0.1"])] });
  const resolver = `127.0.0.1:${dnsPort}`;
  const pebble = {
    listenAddress: `${host}:${port}`,
    managementListenAddress: `127.0.0.1:${adminPort}`,
    certificate: write("https.crt", cert),
    privateKey: write("https.key", key),
    httpPort,
    tlsPort,
    keyAlgorithm: "ecdsa",
    domainBlocklist: ["blocked.test"],
    externalAccountMACKeys: { [EXTERNAL_ACCOUNT.kid]: EXTERNAL_ACCOUNT.hmacKey },
    profiles: { default: { description: "90 days", validityPeriod: 7_776_000 } },
    ...config,
  };
  // A quarter of all good nonces are refused, and no authorization is reused, so every order proves its names.
  const env = {
    PEBBLE_VA_NOSLEEP: "1",
    PEBBLE_WFE_NONCEREJECT: "25",
    PEBBLE_AUTHZREUSE: "0",
    PEBBLE_ALTERNATE_ROOTS: "1",
  };
  const off = ["-http01=", "-https01=", "-tlsalpn01=", "-doh=", "-defaultIPv6="];
  const children: ChildProcess[] = [
    spawn(peer("pebble-challtestsrv"), [...off, `-dnsserver=${resolver}`, `-management=127.0.0.1:${dnsAdminPort}`], {
      stdio: "ignore",
    }),
    spawn(
      peer("pebble"),
      ["-strict", "-config", write("pebble.json", JSON.stringify({ pebble })), "-dnsserver", resolver],
      { env },
    ),
  ];
  let log = "";
  for (const stream of [children[1]!.stdout!, children[1]!.stderr!]) stream.on("data", (chunk) => (log += chunk));
  const exits = children.map((child) => once(child, "exit"));

  async function ask(url: string, body?: object) {
    const request = {
      ca: ca.cert,
      headers: { "user-agent": "tests" },
      ...(body && { method: "POST", body: JSON.stringify(body) }),
    };
    const answer = await httpRequest("Pebble", new URL(url), request);
    if (answer.status !== 200) throw new Error(`${url}: ${answer.status} ${answer.body}`);
    return answer.body.toString();
  }
  const admin = (path: string, body?: object) => ask(`https://127.0.0.1:${adminPort}${path}`, body);
  const dnsAdmin = `http://127.0.0.1:${dnsAdminPort}`;
  const dns = (action: string, body: object) => ask(`${dnsAdmin}/${action}`, body);
  async function close() {
    for (const child of children) child.kill("SIGKILL");
    await Promise.all(exits);
    rmSync(folder, { recursive: true });
  }
  const directoryUrl = `https://${host}:${port}/dir`;
  const roots = await waitFor("Pebble", async () => {
    await Promise.all([ask(directoryUrl), dns("clear-txt", { host: "none.test." })]);
    return [await admin("/roots/0"), await admin("/roots/1")] as const;
  }).catch(async (error) => {
    await close();
    throw new Error(`${error}\n${log}`);
  });

  const script = `#!${process.execPath}
const [action, host, value] = process.argv.slice(2);
await fetch("${dnsAdmin}/" + { present: "set-txt", cleanup: "clear-txt" }[action], { method: "POST", body: JSON.stringify({ host, value }) });
`;
  return {
    server: { directoryUrl, ca: ca.cert },
    flags: ["--issuer", "acme", "--acme-directory", directoryUrl, "--acme-ca", write("ca.crt", ca.cert)],
    dnsScript: write("dns.mjs", script, 0o700),
    log: () => log,
    ...{ roots, httpPort, tlsPort, resolver, dns, close },
    txt(name: string) {
      const client = new Resolver();
      client.setServers([resolver]);
      return client.resolveTxt(name).catch(() => []);
    },
    status: async ({ serial }: Pick<Certificate, "serial">) =>
      JSON.parse(await admin(`/cert-status-by-serial/${serial}`)),
    /** Moves a certificate's renewal window into the past. */
    urgeRenewal(certificate: Certificate) {
      const advice = {
        suggestedWindow: { start: new Date(1000), end: new Date(2000) },
        explanationURL: "https://ca.test/why",
      };
      return admin("/set-renewal-info/", {
        Certificate: certificatesToPem([certificate]),
        ARIResponse: JSON.stringify(advice),
      });
    },
  };
}
