// The two X.509 responses of the SPIFFE Workload API. Every field that they use is length-delimited.
import type { Certificate } from "../../shared/pki/certificate.ts";
import type { CurrentCertificate } from "../identity/keyring.ts";
import type { MeshTrust } from "../identity/mesh-trust.ts";

/** X509SVIDResponse. While a rotation changes the trust domain, the other domain is a federated one. */
export function svidResponse({ self, credential }: CurrentCertificate, trust: MeshTrust): Buffer {
  const bundles = bundlesOf(trust);
  const ownDomain = self.id.split("/", 3).join("/");
  const svid = Buffer.concat([
    field(1, Buffer.from(self.id)),
    field(2, joined(credential.chain)),
    field(3, credential.key.pkcs8),
    field(4, joined(bundles.get(ownDomain) ?? [])),
  ]);
  bundles.delete(ownDomain);
  return Buffer.concat([field(1, svid), mapField(3, bundles)]);
}

/** X509BundlesResponse. */
export function bundlesResponse(trust: MeshTrust): Buffer {
  return mapField(2, bundlesOf(trust));
}

function bundlesOf({ roots }: MeshTrust): Map<string, Certificate[]> {
  const bundles = new Map<string, Certificate[]>();
  for (const { trustDomain, certificates } of roots) {
    const domain = `spiffe://${trustDomain}`;
    bundles.set(domain, [...(bundles.get(domain) ?? []), ...certificates]);
  }
  return bundles;
}

function joined(certificates: readonly Certificate[]): Buffer {
  return Buffer.concat(certificates.map(({ der }) => der));
}

function mapField(number: number, bundles: Map<string, Certificate[]>): Buffer {
  const entry = ([domain, roots]: [string, Certificate[]]): Buffer =>
    field(number, Buffer.concat([field(1, Buffer.from(domain)), field(2, joined(roots))]));
  return Buffer.concat([...bundles].map(entry));
}

function field(number: number, value: Uint8Array): Buffer {
  const head = [(number << 3) | 2];
  let length = value.length;
  for (; length >= 0x80; length >>>= 7) head.push((length & 0x7f) | 0x80);
  return Buffer.concat([Buffer.from([...head, length]), value]);
}
