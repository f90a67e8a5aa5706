// Certificates as node:tls shows them.
import { X509Certificate } from "node:crypto";
import type { DetailedPeerCertificate, PeerCertificate } from "node:tls";
import { type Certificate, isSelfIssued } from "../../pki/certificate.ts";
import type { Peer } from "../types.ts";

export function legacyCertificate({ der }: Certificate): PeerCertificate {
  return new X509Certificate(der).toLegacyObject();
}

/** Each certificate points to the next, and a self-signed one at the top to itself. */
export function legacyChain({ chain, root }: Peer): DetailedPeerCertificate {
  const path = root && !chain.includes(root) ? [...chain, root] : chain;
  const shown = path.map(legacyCertificate) as DetailedPeerCertificate[];
  for (const [depth, certificate] of shown.entries()) {
    const issuer = shown[depth + 1] ?? (isSelfIssued(path[depth]!) ? certificate : undefined);
    if (issuer) certificate.issuerCertificate = issuer;
  }
  return shown[0]!;
}
