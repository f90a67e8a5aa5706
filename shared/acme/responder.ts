// Answers to http-01 (RFC 8555 §8.3) and tls-alpn-01 (RFC 8737), for servers that are already listening.
import { createHash } from "node:crypto";
import type { IncomingMessage, ServerResponse } from "node:http";
import { nativeProvider } from "../crypto/native.ts";
import { Tag } from "../pki/der.ts";
import { encode } from "../pki/der-writer.ts";
import { PkiError, quote } from "../pki/errors.ts";
import { certificatesToPem, privateKeyToPem } from "../pki/files.ts";
import { parseIp } from "../pki/ip.ts";
import { CLOCK_SKEW_MS } from "../pki/issuer.ts";
import { generateKey, type KeyPair, readKeyPair } from "../pki/keys.ts";
import { type CertificateCache, MemoryCache } from "../pki/on-demand/cache.ts";
import { forEngine } from "../pki/on-demand/hooks.ts";
import { namesFor, shortHash } from "../pki/on-demand/hosts.ts";
import type { ClientHelloInfo, ServerOptions } from "../tls/types.ts";
import type { Challenge, ChallengeSolver, Identifier } from "./challenge.ts";

export const ACME_ALPN = "acme-tls/1";
const HTTP_PREFIX = "/.well-known/acme-challenge/";
const ACME_IDENTIFIER = "1.3.6.1.5.5.7.1.31";
const CERTIFICATE_LIFE_MS = 24 * 3_600_000;

/** Give `http01` or `tlsAlpn01` to an order, and `handleHttp` or `getOptions` to your server. */
export class ChallengeResponder {
  readonly #cache: CertificateCache;

  /** Replicas that share a cache answer each other's challenges. */
  constructor(cache: CertificateCache = new MemoryCache()) {
    this.#cache = cache;
  }

  readonly http01: ChallengeSolver = {
    type: "http-01",
    present: ({ token, keyAuthorization }) => this.#cache.put(entryFor(token), keyAuthorization),
    cleanUp: ({ token }) => this.#cache.delete(entryFor(token)),
  };

  readonly tlsAlpn01: ChallengeSolver = {
    type: "tls-alpn-01",
    present: async (challenge) =>
      this.#cache.put(tlsEntryFor(serverNameOf(challenge.identifier)), await certify(challenge)),
    cleanUp: ({ identifier }) => this.#cache.delete(tlsEntryFor(serverNameOf(identifier))),
  };

  /** For a node:http server on port 80. False means that the request is no challenge, and is yours to answer. */
  readonly handleHttp = (request: IncomingMessage, response: ServerResponse): boolean => {
    if (!request.url?.startsWith(HTTP_PREFIX)) return false;
    const send = (status: number, text: string): void => {
      response.writeHead(status, { "content-type": "text/plain", "cache-control": "no-store" }).end(text);
    };
    this.#cache.get(entryFor(request.url.slice(HTTP_PREFIX.length))).then(
      (answer) => (answer === undefined ? send(404, "no such challenge\n") : send(200, answer)),
      () => send(503, "the certificate cache cannot be read\n"),
    );
    return true;
  };

  /** The `getOptions` of our engine's server on port 443. Close a connection that has agreed on `acme-tls/1`. */
  readonly getOptions = (hello: Pick<ClientHelloInfo, "alpn" | "serverName">): Promise<ServerOptions> | undefined => {
    if (hello.alpn.length !== 1 || hello.alpn[0] !== ACME_ALPN) return undefined;
    return this.certificateFor(hello.serverName ?? "").then((pair) => ({
      provider: nativeProvider,
      alpn: [ACME_ALPN],
      certificates: [forEngine(pair)],
    }));
  };

  /** What to present to a client that offers only `acme-tls/1`. */
  async certificateFor(serverName: string): Promise<KeyPair> {
    const pem = await this.#cache.get(tlsEntryFor(serverName.toLowerCase()));
    if (pem !== undefined) return readKeyPair(pem, pem);
    throw new PkiError("HOST_NOT_ALLOWED", `there is no tls-alpn-01 challenge for ${quote(serverName)}`);
  }
}

function entryFor(token: string): string {
  return `_http-01-${shortHash(token)}.challenge`;
}

function tlsEntryFor(serverName: string): string {
  return `_tls-alpn-01-${shortHash(serverName)}.challenge`;
}

/** RFC 8738 §6: SNI cannot hold an address, so the CA sends its reverse name. */
function serverNameOf({ value }: Identifier): string {
  const bytes = parseIp(value);
  if (!bytes) return value;
  if (bytes.length === 4) return `${bytes.toReversed().join(".")}.in-addr.arpa`;
  return `${[...Buffer.from(bytes).toString("hex")].reverse().join(".")}.ip6.arpa`;
}

async function certify({ identifier, keyAuthorization }: Challenge): Promise<string> {
  const { localSigner, writeCertificate } = await import("../pki/issuers/certificate-writer.ts");
  const key = await generateKey();
  const signer = localSigner(key);
  const value = encode(Tag.octetString, createHash("sha256").update(keyAuthorization).digest());
  const content = {
    subject: { CN: "ACME challenge" },
    names: namesFor([identifier.value]),
    publicKey: signer.publicKey,
    notBefore: Date.now() - CLOCK_SKEW_MS,
    notAfter: Date.now() + CERTIFICATE_LIFE_MS,
    extensions: [{ oid: ACME_IDENTIFIER, critical: true, value }],
  };
  return privateKeyToPem(key) + certificatesToPem([await writeCertificate(content, signer)]);
}
