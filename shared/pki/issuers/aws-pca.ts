// AWS Private CA, through the AWS SDK, which signs requests and retries throttled ones.
import { createHash } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { ACMPCA, SigningAlgorithm } from "@aws-sdk/client-acm-pca";
import { hashFor } from "../algorithms.ts";
import type { Certificate } from "../certificate.ts";
import { PkiError } from "../errors.ts";
import type { IssueRequest, Issuer, RevocationReason } from "../issuer.ts";
import { backoffMs, chainEnd } from "../renewal.ts";
import { checkNotExpired, type IssuerOptions, verifiedIssuer } from "../verified.ts";
import { certificatesIn } from "./http.ts";
import { loadSdk, once, sdkError } from "./sdk.ts";

export interface AwsPcaOptions extends IssuerOptions {
  /** The CA's. The region is read from it. */
  arn: string;
  /** EndEntityCertificate/V1 by default, which passes the CSR's names through. */
  templateArn?: string | undefined;
  endpoint?: string | undefined;
  /** Without them, the SDK looks in its usual places. */
  credentials?: { accessKeyId: string; secretAccessKey: string; sessionToken?: string | undefined } | undefined;
}

const REASONS = {
  unspecified: "UNSPECIFIED",
  keyCompromise: "KEY_COMPROMISE",
  affiliationChanged: "AFFILIATION_CHANGED",
  superseded: "SUPERSEDED",
  cessationOfOperation: "CESSATION_OF_OPERATION",
} as const satisfies Record<RevocationReason, string>;

const MAX_POLL_GAP_MS = 3000;

export function createAwsPcaIssuer(options: AwsPcaOptions): Issuer {
  const { arn, templateArn, endpoint, credentials, now = () => Date.now() } = options;
  const [, region, id] = /^arn:[\w-]+:acm-pca:([\w-]+):\d+:certificate-authority\/([\w-]+)$/.exec(arn) ?? [];
  if (!region) throw new PkiError("ISSUER_MISCONFIGURED", `"${arn}" is not the ARN of an AWS private CA`);
  const name = `AWS Private CA ${id}`;
  const ca = { CertificateAuthorityArn: arn };

  let opened: ACMPCA | undefined;
  const connect = once(async () => {
    const sdk = await loadSdk("@aws-sdk/client-acm-pca", () => import("@aws-sdk/client-acm-pca"));
    // The default mode is named, since "auto" would ask the instance metadata service.
    opened = new sdk.ACMPCA({ region, endpoint, credentials, defaultsMode: "standard" });
    return opened;
  });

  async function call<T>(work: (client: ACMPCA) => Promise<T>): Promise<T> {
    try {
      return await work(await connect());
    } catch (error) {
      const { name: kind = "", $fault } = error as { name?: string; $fault?: string };
      const refused = $fault === "client" && !/Throttling|LimitExceeded|ConcurrentModification/.test(kind);
      throw sdkError(name, error, refused, [credentials?.secretAccessKey, credentials?.sessionToken]);
    }
  }

  /** The CA's own certificate comes first. */
  async function roots(abortSignal?: AbortSignal): Promise<Certificate[]> {
    const found = await call((client) => client.getCertificateAuthorityCertificate(ca, { abortSignal }));
    return certificatesIn(name, found.Certificate, found.CertificateChain);
  }

  async function issue({ csr, lifetimeMs, signal }: IssueRequest): Promise<Certificate[]> {
    const chain = await roots(signal);
    checkNotExpired(name, chain, now());
    // Only an absolute end can be less than a day away.
    const end = Math.floor(Math.min(now() + lifetimeMs, chainEnd(chain) - 1000) / 1000);
    const request = {
      ...ca,
      Csr: Buffer.from(csr),
      SigningAlgorithm: signingAlgorithmOf(chain[0]!),
      TemplateArn: templateArn,
      Validity: { Type: "ABSOLUTE" as const, Value: end },
      // Each certificate is paid for, and the SDK may send a request twice.
      IdempotencyToken: createHash("sha256").update(`${end}${csr}`).digest("hex").slice(0, 36),
    };
    const { CertificateArn } = await call((client) => client.issueCertificate(request, { abortSignal: signal }));

    for (let tries = 1; ; tries++) {
      const found = await call((client) =>
        client.getCertificate({ ...ca, CertificateArn }, { abortSignal: signal }).catch(unless("RequestInProgress")),
      );
      if (found) return [...certificatesIn(name, found.Certificate), ...chain];
      await sleep(backoffMs(tries, Math.random, MAX_POLL_GAP_MS), undefined, { signal });
    }
  }

  return verifiedIssuer(
    {
      name,
      roots,
      issue,
      async revoke({ serial }, { reason = "unspecified", signal } = {}) {
        const request = { ...ca, CertificateSerial: serial.match(/../g)!.join(":"), RevocationReason: REASONS[reason] };
        await call((client) =>
          client.revokeCertificate(request, { abortSignal: signal }).catch(unless("RequestAlreadyProcessed")),
        );
      },
      close: () => opened?.destroy(),
    },
    options,
  );
}

/** It must be of the family of the CA's key, whatever the key in the request. */
function signingAlgorithmOf({ publicKey: { algorithm } }: Certificate): SigningAlgorithm {
  if (algorithm === "rsa" || algorithm === "unsupported") return "SHA256WITHRSA";
  return `${hashFor(algorithm).toUpperCase()}WITHECDSA` as SigningAlgorithm;
}

function unless(exception: string): (error: Error) => undefined {
  return (error) => {
    if (error.name !== `${exception}Exception`) throw error;
  };
}
