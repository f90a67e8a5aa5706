// Tresor, the built-in CA: a root of its own, or an intermediate under the user's.
import { keyFault } from "../algorithms.ts";
import { type Certificate, describeCertificate, namesAsIssuer } from "../certificate.ts";
import { PkiError } from "../errors.ts";
import { KeyUsage } from "../extensions.ts";
import { CLOCK_SKEW_MS, type Issuer } from "../issuer.ts";
import { generateKey, isSameKey, type KeyPair, type KeyType } from "../keys.ts";
import { Oid } from "../oids.ts";
import { chainEnd } from "../renewal.ts";
import { checkNotExpired, type IssuerOptions, verifiedIssuer } from "../verified.ts";
import { type CaSigner, localSigner, writeCertificate } from "./certificate-writer.ts";

export interface RootOptions {
  keyType?: KeyType | undefined;
  /** By default the subject is that of OSM's root. */
  commonName?: string | undefined;
  /** Ten years by default. */
  lifetimeMs?: number | undefined;
  now?: (() => number) | undefined;
}

/** `chain` is the CA that signs, then those above it. The last is what peers trust. */
export type TresorOptions = IssuerOptions & KeyPair;

const ROOT_LIFETIME_MS = 87_600 * 3_600_000;
const OSM_ROOT_SUBJECT = { C: "US", L: "CA", O: "Open Service Mesh", CN: "osm-ca.openservicemesh.io" };

export async function createRoot(options: RootOptions = {}): Promise<KeyPair> {
  const key = await generateKey(options.keyType);
  return { chain: [await writeRoot(localSigner(key), options)], key };
}

export function writeRoot(signer: CaSigner, options: RootOptions = {}): Promise<Certificate> {
  const { commonName, lifetimeMs = ROOT_LIFETIME_MS } = options;
  const now = options.now?.() ?? Date.now();
  const subject = commonName ? { CN: commonName } : OSM_ROOT_SUBJECT;
  const validity = { notBefore: now - CLOCK_SKEW_MS, notAfter: now + lifetimeMs };
  return writeCertificate({ subject, publicKey: signer.publicKey, isCa: true, ...validity }, signer);
}

export function createTresorIssuer({ chain, key, ...options }: TresorOptions): Issuer {
  return createSigningIssuer("Tresor", chain, localSigner(key), options);
}

/** Tresor, with its key behind `signer`. */
export function createSigningIssuer(
  name: string,
  certificates: readonly Certificate[],
  signer: CaSigner,
  options: IssuerOptions,
): Issuer {
  const { now = () => Date.now() } = options;
  const chain = signingChain(name, certificates, signer);
  const ca = chain[0]!;
  const organization = ca.subject.attributes.find(({ oid }) => oid === Oid.organization)?.value;
  return verifiedIssuer(
    {
      name,
      roots: async () => chain,
      async issue({ lifetimeMs, signal }, csr) {
        const time = now();
        checkNotExpired(name, chain, time);
        // Of the request, only the key and the names are taken over.
        const content = {
          subject: { O: organization, CN: csr.commonName },
          names: csr,
          publicKey: csr.publicKey,
          notBefore: time - CLOCK_SKEW_MS,
          notAfter: Math.min(time + lifetimeMs, chainEnd(chain)),
        };
        return [await writeCertificate(content, signer, ca, signal), ...chain];
      },
    },
    options,
  );
}

/** The signer's certificate and those above it. Any other CA in the same file is not trusted. */
function signingChain(name: string, certificates: readonly Certificate[], signer: CaSigner): Certificate[] {
  const ca = certificates.find(({ publicKey }) => isSameKey(publicKey, signer.publicKey));
  if (!ca) throw new PkiError("KEY_MISMATCH", `the key of ${name} belongs to none of its certificates`);
  const maySign = ca.isCa && (ca.keyUsage === undefined || ca.keyUsage & KeyUsage.keyCertSign);
  const fault = maySign ? keyFault(ca.publicKey) : "no CA flag, or not the key usage keyCertSign";
  if (fault) throw new PkiError("ISSUER_MISCONFIGURED", `${name} cannot sign: ${describeCertificate(ca)} has ${fault}`);

  const chain = [ca];
  while (!namesAsIssuer(chain.at(-1)!, chain.at(-1)!)) {
    const above = certificates.find((other) => !chain.includes(other) && namesAsIssuer(chain.at(-1)!, other));
    if (!above) break;
    chain.push(above);
  }
  return chain;
}
