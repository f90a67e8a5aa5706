// The mesh's roots as this sidecar holds them, and whom a certificate names under them.

import { sameBytes } from "../../shared/crypto/bytes.ts";
import { nativeProvider } from "../../shared/crypto/native.ts";
import type { Certificate } from "../../shared/pki/certificate.ts";
import { quote } from "../../shared/pki/errors.ts";
import { readCertificates } from "../../shared/pki/files.ts";
import { spiffeIdOf, workloadOf } from "../../shared/pki/names.ts";
import { TrustBundle } from "../../shared/pki/trust.ts";
import { canonicalSerial, type Revoked, type Trust, type TrustedRoot } from "../../shared/protocol/messages.ts";
import { TlsError } from "../../shared/tls/errors.ts";
import type { Peer } from "../../shared/tls/types.ts";
import type { MeshPeer } from "./peer.ts";

/** Some issuers do not backdate, so a clock that is a little behind would refuse their new certificates. */
const LEEWAY_MS = 60_000;

export type MeshRoot = TrustedRoot & { certificates: Certificate[] };

export class MeshTrust {
  readonly epoch: number;
  /** The signer comes first. */
  readonly roots: readonly MeshRoot[];
  readonly compromised: readonly string[];
  readonly bundle: TrustBundle;
  readonly #peers = new WeakMap<Certificate, MeshPeer>();

  constructor({ epoch, roots, signer, compromised }: Trust) {
    this.epoch = epoch;
    this.compromised = compromised;
    this.roots = roots
      .map((root) => ({ ...root, certificates: readCertificates(root.pem) }))
      .sort((a, b) => Number(b.id === signer) - Number(a.id === signer));
    this.bundle = new TrustBundle(
      this.roots.flatMap((root) => root.certificates),
      nativeProvider,
      { leewayMs: LEEWAY_MS },
    );
  }

  get signer(): MeshRoot {
    return this.roots[0]!;
  }

  has(rootId: string): boolean {
    return this.roots.some(({ id }) => id === rootId);
  }

  /** Names a peer whose chain was verified. Throws when its root has vouched for a trust domain that is not its own. */
  identify({ leaf, root: anchor, notAfter }: Peer): MeshPeer {
    const known = this.#peers.get(leaf);
    if (known) return known;
    // One CA may stand behind two roots, when a rotation changes nothing but the trust domain.
    const roots = this.roots.filter(({ certificates }) =>
      certificates.some(({ der }) => anchor && sameBytes(der, anchor.der)),
    );
    const domain = leaf.uris.length > 0 ? spiffeIdOf(leaf)?.split("/")[2] : undefined;
    const root =
      leaf.uris.length > 0
        ? roots.find(({ trustDomain }) => trustDomain === domain)
        : (roots.find(({ trustDomain }) => workloadOf(leaf, [trustDomain])) ?? roots[0]);
    if (!root) {
      const domains = roots.map(({ trustDomain }) => trustDomain).join(" and ");
      const message = `the certificate names ${quote(leaf.uris.join(", "))}, but its root vouches only for ${domains}`;
      throw new TlsError("wrong_identity", message);
    }
    const peer = describePeer(leaf, root, notAfter);
    this.#peers.set(leaf, peer);
    return peer;
  }
}

export function describePeer(leaf: Certificate, root: TrustedRoot, notAfter: number): MeshPeer {
  const workload = workloadOf(leaf, [root.trustDomain]);
  return {
    account: workload && `${workload.namespace}/${workload.serviceAccount}`,
    id: spiffeIdOf(leaf) ?? leaf.dnsNames[0] ?? leaf.subject.commonName ?? "",
    dnsNames: leaf.dnsNames,
    serial: leaf.serial,
    rootId: root.id,
    notAfter,
  };
}

export class RevocationList {
  readonly #serials: Set<string>;
  readonly #accounts: Set<string>;
  readonly #endingBy: Revoked["endingBy"];

  constructor({ serials, accounts, endingBy }: Revoked = { serials: [], accounts: [], endingBy: [] }) {
    this.#serials = new Set(serials);
    this.#accounts = new Set(accounts);
    this.#endingBy = endingBy;
  }

  get size(): number {
    return this.#serials.size + this.#accounts.size + this.#endingBy.length;
  }

  /** Why this certificate is refused, if it is. */
  reasonAgainst({ id, account, serial, notAfter }: MeshPeer): string | undefined {
    if (this.size === 0) return undefined;
    if (account && this.#accounts.has(account)) return `the identity ${quote(id)} is revoked`;
    const revoked =
      this.#serials.has(canonicalSerial(serial)) ||
      this.#endingBy.some((entry) => entry.account === account && notAfter <= entry.notAfter);
    return revoked ? `certificate ${serial} of ${quote(id)} is revoked` : undefined;
  }
}
