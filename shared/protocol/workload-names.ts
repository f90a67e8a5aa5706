import type { Names } from "../pki/csr.ts";
import { workloadDnsName, workloadSpiffeId } from "../pki/names.ts";
import type { Purpose, TrustedRoot } from "./messages.ts";

/** RFC 5280 appendix A.1. */
const MAX_COMMON_NAME = 64;

/** The names in a workload's certificate. The sidecar asks for these, and the controller signs no others. */
export function workloadNames(
  workload: { namespace: string; serviceAccount: string },
  root: Pick<TrustedRoot, "trustDomain" | "spiffeEnabled">,
  purpose: Purpose,
): Names {
  const spiffe = root.spiffeEnabled || purpose === "workload-api";
  return {
    ...hostNames([workloadDnsName(workload, root.trustDomain)]),
    uris: spiffe ? [workloadSpiffeId(workload, root.trustDomain)] : [],
  };
}

/** Some issuers insist on a common name, so the first name serves as one where it fits. */
export function hostNames(dnsNames: string[]): Names {
  const [first = ""] = dnsNames;
  return { commonName: first.length <= MAX_COMMON_NAME ? first : undefined, dnsNames };
}
