// Pebble has no OCSP responder, so OpenSSL's answers here.
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { connect } from "node:tls";
import { afterEach, expect, onTestFinished, test, vi } from "vitest";
import { checkOcsp } from "../../shared/acme/index.ts";
import { oid, sequence, text } from "../../shared/pki/der-writer.ts";
import {
  type Certificate,
  certificatesToPem,
  type Issuer,
  OnDemandCertificates,
  readCsr,
} from "../../shared/pki/index.ts";
import { scratchFolder, serve } from "../../shared/pki/on-demand/testing/index.ts";
import { makeCa, type TestCertificate } from "../../shared/pki/testing/index.ts";
import * as engine from "../../shared/tls/node/index.ts";
import { peer } from "../peers/path.ts";

const root = makeCa();
const ca = root.intermediate();
const ocspSigning = { usages: null, extensions: [{ oid: "2.5.29.37", value: sequence(oid("1.3.6.1.5.5.7.3.9")) }] };
afterEach(() => void vi.useRealTimers());

async function startResponder() {
  const folder = scratchFolder();
  const index = new Map<string, string>();
  const responder = {
    signer: ca as TestCertificate,
    /** Answers about this one, whatever was asked. */
    instead: undefined as { certificate: Certificate; hash: string } | undefined,
    record({ serial }: Certificate, status: "V" | "R") {
      const revoked = status === "R" ? "240102030405Z,keyCompromise" : "";
      index.set(serial, `${status}\t491231000000Z\t${revoked}\t${serial.toUpperCase()}\tunknown\t/CN=${serial}\n`);
    },
  };
  const ocsp = (line: string) =>
    execFileSync(peer("openssl"), ["ocsp", ...line.split(" ")], { cwd: folder, stdio: "pipe" });
  const server = createServer(async (request, response) => {
    const { signer, instead } = responder;
    const files = {
      request: await buffer(request),
      index: [...index.values()].join(""),
      ca: ca.cert,
      signer: signer.cert + signer.key,
    };
    for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content);
    if (instead) {
      writeFileSync(join(folder, "leaf"), certificatesToPem([instead.certificate]));
      ocsp(`-issuer ca -${instead.hash} -cert leaf -no_nonce -reqout request`);
    }
    ocsp("-index index -CA ca -rsigner signer -reqin request -respout response -ndays 1");
    response.end(readFileSync(join(folder, "response")));
  });
  const access = sequence(sequence(oid("1.3.6.1.5.5.7.48.1"), text(0x86, `http://127.0.0.1:${await serve(server)}/`)));
  return Object.assign(responder, { extensions: [{ oid: "1.3.6.1.5.5.7.1.1", value: access }] });
}

test("good, revoked and unknown, by any hash, from the CA or its delegate", async () => {
  const responder = await startResponder();
  const { chain, certificate } = ca.leaf({ extensions: responder.extensions });
  expect(await checkOcsp(ca.leaf().chain)).toBeUndefined();
  expect((await checkOcsp(chain))!.status).toBe("unknown");
  responder.record(certificate, "V");
  const good = (await checkOcsp(chain))!;
  expect([good.status, Math.round((good.nextUpdate! - good.thisUpdate) / 3_600_000)]).toEqual(["good", 24]);
  responder.record(certificate, "R");
  Object.assign(responder, { signer: ca.leaf(ocspSigning), instead: { certificate, hash: "sha512" } });
  expect(await checkOcsp(chain)).toMatchObject({ status: "revoked", revokedAt: Date.UTC(2024, 0, 2, 3, 4, 5) });
});

test("an answer is refused from a stranger or a mere leaf, about another certificate, or out of date", async () => {
  const responder = await startResponder();
  const { chain, certificate } = ca.leaf({ extensions: responder.extensions });
  responder.record(certificate, "V");
  for (const signer of [
    makeCa().leaf(ocspSigning),
    ca.leaf(),
    ca.leaf({ ...ocspSigning, notAfter: Date.now() - 1000 }),
  ]) {
    responder.signer = signer;
    await expect(checkOcsp(chain)).rejects.toThrow(/is signed neither by/);
  }
  Object.assign(responder, { signer: ca, instead: { certificate: ca.leaf().certificate, hash: "sha1" } });
  await expect(checkOcsp(chain)).rejects.toThrow(/about another certificate/);
  responder.instead = undefined;
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 25 * 3_600_000 });
  await expect(checkOcsp(chain)).rejects.toThrow(/is valid from .* local time is/);
});

test("a good answer is stapled, and a revoked certificate is replaced", async () => {
  const responder = await startResponder();
  const issuer: Issuer = {
    ...ca.issuer(),
    async issue({ csr }) {
      const chain = ca.certify(readCsr(csr).publicKey, { dnsNames: ["shop.test"], extensions: responder.extensions });
      responder.record(chain[0]!, "V");
      return chain;
    },
  };
  const certificates = new OnDemandCertificates({ issuer, hostPolicy: ["shop.test"] });
  onTestFinished(() => certificates.close());
  const first = (await certificates.get("shop.test")).chain[0]!;
  await certificates.reload();
  const port = await serve(engine.createServer({ tls: { getCertificate: certificates.getCertificate } }));
  const client = connect({ host: "127.0.0.1", port, servername: "shop.test", ca: root.cert, requestOCSP: true });
  const [staple] = await once(client, "OCSPResponse");
  client.destroy();
  const said = execFileSync(peer("openssl"), ["ocsp", "-respin", "-", "-resp_text", "-noverify"], { input: staple });
  expect(said.toString()).toMatch(new RegExp(`${first.serial}\\s+Cert Status: good`, "i"));

  responder.record(first, "R");
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 2 * 3_600_000 });
  await certificates.reload();
  expect((await certificates.get("shop.test")).chain[0]!.serial).not.toBe(first.serial);
});
