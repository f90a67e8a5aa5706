// Stands in for CertMaker 3's API, with its oddities: base64 DER in the "pem" fields, bare statuses, no URIs.
import { createHash, randomUUID } from "node:crypto";
import { signsWith } from "../algorithms.ts";
import { type Certificate, parseSigned } from "../certificate.ts";
import { readCsr } from "../csr.ts";
import { constructed, DerReader, primitive, Tag } from "../der.ts";
import { encode, oid, sequence, text } from "../der-writer.ts";
import { signBody } from "../keys.ts";
import { type CertificateOptions, makeCa } from "./index.ts";
import { type Received, type Reply, serve } from "./server.ts";

const base64 = (bytes: Uint8Array) => Buffer.from(bytes).toString("base64");
const inDays = (days: number) => ({ notBefore: Date.now(), notAfter: Date.now() + days * 86_400_000 });

export async function startCertMaker(keyType?: CertificateOptions["keyType"]) {
  const ca = makeCa({ keyType });
  const token = "token-of-the-account";
  const settings = { challenge: "", simpleRequests: true, revokesByPath: false };
  const issued = new Map<string, { certificate: Certificate; revoked: boolean }>();
  const challenges = new Map<string, { token: string; finish: () => Reply }>();
  const simpleRequests: unknown[] = [];

  function created(certificate: Certificate, key?: Uint8Array): Reply {
    issued.set(BigInt(`0x${certificate.serial}`).toString(), { certificate, revoked: false });
    return [201, { certificate_pem: base64(certificate.der), private_key_pem: key && base64(key) }];
  }

  function afterChallenge(finish: () => Reply): Reply {
    if (!settings.challenge) return finish();
    const challenge = { challenge_type: settings.challenge, challenge_id: randomUUID(), challenge_token: randomUUID() };
    challenges.set(challenge.challenge_id, { token: challenge.challenge_token, finish });
    return [202, { challenges: [challenge] }];
  }

  function signCsr(der: Buffer): Reply {
    const { publicKey, commonName, dnsNames, ipAddresses } = readCsr(der);
    if (!signsWith(ca.root.publicKey, parseSigned(der).signatureAlgorithm))
      return [500, { error: "internal server error" }];
    return created(ca.certify(publicKey, { commonName, dnsNames, ipAddresses, ...inDays(7) })[0]!);
  }

  function signSimple(body: Buffer): Reply {
    const request = JSON.parse(body.toString());
    simpleRequests.push(request);
    const names = { commonName: request.subject.common_name, dnsNames: request.domains, ipAddresses: request.ips };
    const { certificate, privateKey } = ca.leaf({ ...names, ...inDays(request.days) });
    return created(certificate, privateKey.pkcs8);
  }

  /** Every name is taken to resolve to this machine. */
  async function solve(id: string, body: Buffer): Promise<Reply> {
    const port = JSON.parse(body.toString()).challenge_port;
    const shown = await fetch(`http://127.0.0.1:${port}/.well-known/certmaker-challenge/token`);
    const { token, finish } = challenges.get(id)!;
    return (await shown.text()) === token ? finish() : [400, { error: "failed HTTP-01 validation" }];
  }

  function revoke(serial = ""): Reply {
    const entry = issued.get(serial);
    if (!entry || entry.revoked) return [entry ? 410 : 400];
    entry.revoked = true;
    return [200];
  }

  /** Signed by the root, and with SHA-512 in the identifier whatever the request used. */
  function ocsp(request: Buffer): Reply {
    const id = DerReader.inside(request).enter().enter().enter().enter();
    const [, , , serial] = [id.element(), id.element(), id.element(), id.element()];
    const entry = issued.get(BigInt(`0x${Buffer.from(serial.content).toString("hex")}`).toString());
    if (!entry) return [400];
    const hash = (bytes: Uint8Array) => encode(Tag.octetString, createHash("sha512").update(bytes).digest());
    const sha512 = sequence(oid("2.16.840.1.101.3.4.2.3"), encode(Tag.null));
    const now = text(Tag.generalizedTime, new Date().toISOString().replace(/[-:T]|\.\d+/g, ""));
    const certId = sequence(sha512, hash(ca.root.subject.der), hash(ca.root.publicKey.bytes), serial.encoded);
    const single = sequence(certId, entry.revoked ? encode(constructed(1), now) : encode(primitive(0)), now);
    const data = sequence(encode(constructed(1), ca.root.subject.der), now, sequence(single));
    const basic = sequence(oid("1.3.6.1.5.5.7.48.1.1"), encode(Tag.octetString, signBody(data, ca.privateKey)));
    return [200, sequence(encode(0x0a, Uint8Array.of(0)), encode(constructed(0), basic))];
  }

  function route({ method, url, headers, body }: Received): Reply | Promise<Reply> {
    const [, , , ...path] = url.pathname.split("/");
    const call = `${method} ${path.length === 3 ? `${path[0]}/*/${path[2]}` : path.join("/")}`;
    if (call === "POST ocsp") return headers["content-type"] === "application/ocsp-request" ? ocsp(body) : [400];
    if (headers["x-auth-token"] !== token) return [401];
    switch (call) {
      case "GET root-certificate/obtain":
        return [200, ca.cert];
      case "POST certificate/request-with-csr":
        return body[0] === Tag.sequence ? afterChallenge(() => signCsr(body)) : [400];
      case "POST certificate/request-with-simplerequest":
        return settings.simpleRequests ? afterChallenge(() => signSimple(body)) : [501];
      case "POST http-01/*/solve":
        return solve(path[1]!, body);
      case "POST certificate/revoke":
        return settings.revokesByPath ? [404] : revoke(/"SerialNumber":(\d+)/.exec(body.toString())?.[1]);
      case "GET certificate/*/revoke":
        return settings.revokesByPath ? revoke(path[1]) : [404];
      default:
        return [404];
    }
  }

  return { options: { url: await serve(route), token }, settings, root: ca.root, simpleRequests };
}
