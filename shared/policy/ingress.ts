// Who may reach a port from outside the mesh: an IngressBackend.
import type { IngressPolicy } from "../protocol/policy.ts";
import { compileRanges, matchesHostName } from "./address.ts";
import { allow, deny, quote, type Verdict } from "./verdict.ts";

export interface IngressClient {
  address: string;
  /** Absent for plaintext. `names` are the URI and DNS names of a verified mesh certificate; none without one. */
  tls?: { serverName: string | undefined; names: readonly string[] };
}

export interface Ingress {
  /** Whether a TLS client that is not a sidecar must show a mesh certificate. */
  readonly needsCertificate: boolean;
  check(client: IngressClient): Verdict;
}

export function compileIngress(policy: IngressPolicy): Ingress {
  const backend = `IngressBackend ${policy.name}`;
  const inRange = policy.sourceRanges && compileRanges(policy.sourceRanges);
  const needsCertificate = policy.protocol === "https" && !policy.skipClientCertValidation;
  const admitted = allow(`${backend} admits the client`, [backend]);
  const refuse = (reason: string, fix: string): Verdict => deny(`${backend} ${reason}`, fix, [backend]);

  function check({ address, tls }: IngressClient): Verdict {
    if (policy.protocol === "https" && !tls) return refuse("admits only TLS", "call it with https");
    if (policy.protocol === "http" && tls)
      return refuse("admits only plaintext", "set the backend's protocol to https");
    // With neither an address nor a certificate to go by, nobody is let in.
    if (inRange ? !inRange(address) : !needsCertificate) {
      return refuse(`does not admit the address ${address}`, "add a Service or IPRange source that covers it");
    }
    if (tls && policy.sniHosts.length > 0 && !matchesHostName(policy.sniHosts, tls.serverName ?? "")) {
      return refuse(`does not admit the server name ${quote(tls.serverName ?? "")}`, "add it to tls.sniHosts");
    }
    if (needsCertificate && !tls?.names.some((name) => policy.principals.includes(name))) {
      const name = tls?.names[0];
      return name === undefined
        ? refuse("needs a client certificate", "give the client the MeshConfig's ingress gateway certificate")
        : refuse(`does not admit the principal ${quote(name)}`, "add it as an AuthenticatedPrincipal source");
    }
    return admitted;
  }
  return { needsCertificate, check };
}
