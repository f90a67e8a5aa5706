// CertMaker 3's API. It signs DNS names and addresses but no URIs, and gives a CSR's certificate seven days.
import { signsWith } from "../algorithms.ts";
import { type Certificate, parseSigned } from "../certificate.ts";
import type { Csr } from "../csr.ts";
import { withDeadline } from "../deadline.ts";
import { PkiError } from "../errors.ts";
import { type FileContent, readCertificates, readPrivateKey } from "../files.ts";
import type { IssueRequest, Issuer, RenewalWindow, RevokeOptions } from "../issuer.ts";
import { KEY_TYPES } from "../key-types.ts";
import { type KeyPair, publicKeyOf } from "../keys.ts";
import { checkOcsp } from "../ocsp.ts";
import { checkChain, checkLeaf, DEFAULT_TIMEOUT_MS, type IssuerOptions, verifiedIssuer } from "../verified.ts";
import { type ChallengeAddress, challenger } from "./certmaker-challenge.ts";
import {
  caAsPem,
  certificatesIn,
  type HttpAnswer,
  httpService,
  jsonOf,
  readToken,
  type ServiceOptions,
  statusError,
} from "./http.ts";

export interface CertMakerOptions extends ServiceOptions, IssuerOptions {
  token: FileContent;
  /** Chooses among the server's issuers. */
  issuerContext?: string | undefined;
  /** Where to answer the server's challenge, if it sets one. */
  challenge?: ChallengeAddress | undefined;
  /** Has on-demand certificates checked for revocation, and replaced when they are revoked. */
  strict?: boolean | undefined;
}

/** A request for which CertMaker makes the key too. */
export interface SimpleRequest {
  dnsNames?: string[];
  ipAddresses?: string[];
  emailAddresses?: string[];
  subject?: Partial<
    Record<"commonName" | "organization" | "country" | "province" | "locality" | "streetAddress" | "postalCode", string>
  >;
  /** The server keeps it between 1 and 182. */
  days: number;
  signal?: AbortSignal;
}

export interface CertMakerIssuer extends Issuer {
  requestSimple(request: SimpleRequest): Promise<KeyPair>;
  isRevoked(certificate: Certificate, signal?: AbortSignal): Promise<boolean>;
}

interface Answer {
  /** Whatever their names say, both are DER in base64. */
  certificate_pem: string;
  private_key_pem: string;
  challenges: { challenge_type?: string; challenge_id?: string; challenge_token?: string }[];
  error: string;
}

export const CERTMAKER_SIGNS_NO_URIS = "CertMaker leaves URIs out of its certificates, so it cannot sign SPIFFE names";
const NAME = "CertMaker";

export function createCertMakerIssuer(options: CertMakerOptions): CertMakerIssuer {
  const { timeoutMs = DEFAULT_TIMEOUT_MS, now = () => Date.now() } = options;
  const send = httpService(NAME, options);
  const token = readToken("the CertMaker token", options.token);
  const headers = { "x-auth-token": token, "x-issuer-context": options.issuerContext ?? "" };
  const challenge = options.challenge && challenger(options.challenge);

  const call = (path: string, body?: string | Uint8Array, signal?: AbortSignal): Promise<HttpAnswer> =>
    send(`/api/v1/${path}`, { method: body === undefined ? "GET" : "POST", headers, body, signal });

  function errorFor(answer: HttpAnswer): PkiError {
    if (answer.status === 401) return new PkiError("ISSUER_MISCONFIGURED", `${NAME} does not know the token`);
    if (answer.status === 501)
      return new PkiError("ISSUER_MISCONFIGURED", `${NAME} has this kind of request turned off`);
    return statusError(NAME, answer, String(jsonOf<Answer>(answer).error ?? ""), [token]);
  }

  async function roots(signal?: AbortSignal): Promise<Certificate[]> {
    const answer = await call("root-certificate/obtain", undefined, signal);
    if (answer.status !== 200) throw errorFor(answer);
    return certificatesIn(NAME, answer.body.toString());
  }

  async function request(kind: string, body: string | Uint8Array, signal?: AbortSignal): Promise<Partial<Answer>> {
    const first = await call(`certificate/request-with-${kind}`, body, signal);
    const answer = first.status === 202 ? await solve(jsonOf<Answer>(first), signal) : first;
    if (answer.status !== 201) throw errorFor(answer);
    return jsonOf<Answer>(answer);
  }

  function solve({ challenges }: Partial<Answer>, signal?: AbortSignal): Promise<HttpAnswer> {
    const { challenge_id, challenge_token } = challenges?.find((each) => each.challenge_type === "http-01") ?? {};
    if (!challenge_id || !challenge_token) {
      throw new PkiError("ISSUER_MISCONFIGURED", `${NAME} sets a challenge other than http-01; turn that one on`);
    }
    if (!challenge) throw new PkiError("ISSUER_MISCONFIGURED", `${NAME} sets a challenge; give a port to answer it on`);
    return challenge(challenge_token, (port) =>
      call(`http-01/${encodeURIComponent(challenge_id)}/solve`, JSON.stringify({ challenge_port: port }), signal),
    );
  }

  async function issue({ signal }: IssueRequest, csr: Csr): Promise<Certificate[]> {
    if (csr.uris.length > 0) throw new PkiError("URIS_REFUSED", CERTMAKER_SIGNS_NO_URIS);
    const cas = await roots(signal);
    // The server signs with the CSR's own algorithm, and fails without a word when its key is of another family.
    const caKey = cas[0]!.publicKey;
    if (!signsWith(caKey, parseSigned(csr.der).signatureAlgorithm)) {
      const keyType = KEY_TYPES.find((type) => type.startsWith(caKey.algorithm));
      throw new PkiError("KEY_TYPE_REFUSED", `${NAME} signs only keys like its own, ${caKey.algorithm}`, { keyType });
    }
    return [...certificatesIn(NAME, (await request("csr", csr.der, signal)).certificate_pem), ...cas];
  }

  async function requestSimple(simple: SimpleRequest, signal: AbortSignal): Promise<KeyPair> {
    const { dnsNames = [], ipAddresses = [], emailAddresses = [], subject = {}, days } = simple;
    const fields = Object.entries(subject).map(([key, value]) => [key.replace(/[A-Z]/, "_$&").toLowerCase(), value]);
    const body = { domains: dnsNames, ips: ipAddresses, email_addresses: emailAddresses, days };
    const answer = await request(
      "simplerequest",
      JSON.stringify({ ...body, subject: Object.fromEntries(fields) }),
      signal,
    );
    const key = readPrivateKey(String(answer.private_key_pem ?? ""));
    const asked = { publicKey: publicKeyOf(key), commonName: subject.commonName, dnsNames, ipAddresses };
    const leaf = checkLeaf(NAME, certificatesIn(NAME, answer.certificate_pem), asked);
    const cas = await roots(signal);
    const trusted = options.roots === undefined ? cas : readCertificates(options.roots);
    return { chain: (await checkChain(NAME, [leaf, ...cas], trusted, now())).slice(0, -1), key };
  }

  async function revoke(
    { serial }: Certificate,
    { reason = "unspecified", signal }: RevokeOptions = {},
  ): Promise<void> {
    // Written out by hand: a serial can be larger than a JavaScript number holds.
    const number = BigInt(`0x${serial}`);
    let answer = await call(
      "certificate/revoke",
      `{"SerialNumber":${number},"Reason":${JSON.stringify(reason)}}`,
      signal,
    );
    // Release 3.0.0 has it at another address.
    if (answer.status === 404) answer = await call(`certificate/${number}/revoke`, undefined, signal);
    // 410 means that it was revoked already.
    if (answer.status !== 200 && answer.status !== 410) throw errorFor(answer);
  }

  function isRevoked(certificate: Certificate, cancel?: AbortSignal): Promise<boolean> {
    // The address in the certificate is the server's idea of its own, which may not be the way to it from here.
    const url = `${options.url.replace(/\/$/, "")}/api/v1/ocsp`;
    const ca = caAsPem(options.ca);
    return withDeadline(NAME, timeoutMs, cancel, async (signal) => {
      const answer = await checkOcsp([certificate, ...(await roots(signal))], { url, ca, signal });
      if (answer?.status === "unknown") throw new PkiError("ISSUER_REFUSED", `${NAME} does not know the certificate`);
      return answer?.status === "revoked";
    });
  }

  async function renewalWindow(
    chain: readonly Certificate[],
    signal?: AbortSignal,
  ): Promise<RenewalWindow | undefined> {
    return (await isRevoked(chain[0]!, signal)) ? { start: now(), end: now(), recheckAt: now() } : undefined;
  }

  return {
    ...verifiedIssuer({ name: NAME, issue, roots, revoke, ...(options.strict && { renewalWindow }) }, options),
    isRevoked,
    requestSimple: (simple) => withDeadline(NAME, timeoutMs, simple.signal, (signal) => requestSimple(simple, signal)),
  };
}
