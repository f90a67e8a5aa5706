// Who may reach a port from inside the mesh: TrafficTargets, as the receiving sidecar enforces them.
import type { Account } from "../protocol/config.ts";
import type { AccessPolicy, Grant } from "../protocol/policy.ts";
import { type CompiledRoute, compileRoute, describeMiss, matchRoutes, type PolicyRequest } from "./routes.ts";
import { allow, deny, type Verdict } from "./verdict.ts";

export interface Access {
  /** Ask once for each connection. `account` is absent for a mesh certificate that names no workload. */
  forCaller(account: Account | undefined): CallerAccess;
}

export interface CallerAccess {
  /** Set when the caller gets the same answer whatever it sends. */
  readonly fixed: Verdict | undefined;
  /** For a connection that is not HTTP. */
  readonly opaque: Verdict;
  /** Allocates nothing for an ordinary request that is allowed. */
  check(request: PolicyRequest): Verdict;
}

const PERMISSIVE = always({
  allowed: true,
  decision: "permissive",
  reason: "permissive mode admits every workload of the mesh",
  resources: [],
});

export function compileAccess(policy: AccessPolicy): Access {
  // Only accounts that a grant names are kept, so callers cannot make it grow.
  const granted = new Map<Account, CallerAccess>();
  return {
    forCaller(account) {
      if (account === undefined) return always(notAWorkload(policy));
      if (policy.mode === "permissive") return PERMISSIVE;
      let access = granted.get(account);
      if (access) return access;
      const grants = policy.grants.filter((grant) => grant.sources.includes(account));
      access = compileCaller(policy, account, grants);
      if (grants.length > 0) granted.set(account, access);
      return access;
    },
  };
}

function compileCaller(policy: AccessPolicy, caller: Account, grants: Grant[]): CallerAccess {
  const destination = `${policy.destination} on port ${policy.port}`;
  const targets = grants.map(({ target }) => `TrafficTarget ${target}`);
  const whole = targets[grants.findIndex((grant) => !grant.routes)];
  if (whole) return always(allow(`${whole} admits ${caller}`, [whole]));

  const shortfalls = grants.flatMap(({ shortfall }, index) => (shortfall ? [`${targets[index]} ${shortfall}`] : []));
  const refuse = (reason: string, fix: string): Verdict => {
    const verdict = deny(reason, [...shortfalls, fix].join("; "), targets);
    return policy.mode === "audit" ? { ...verdict, allowed: true, decision: "audited" } : verdict;
  };
  const routes = grants.flatMap(compileGrant);
  if (routes.length === 0) {
    const fix = `add a TrafficTarget with destination ${policy.destination} and source ${caller}`;
    return always(
      refuse(`no TrafficTarget lets ${caller} reach ${destination}`, grants.length ? "mend it, or add another" : fix),
    );
  }
  return {
    fixed: undefined,
    opaque: refuse(
      `${caller} may send only HTTP to ${destination}, and this is not HTTP`,
      "declare the port with appProtocol: tcp, or add a TrafficTarget whose only rule is a TCPRoute",
    ),
    check: (request) =>
      matchRoutes(routes, request) ??
      refuse(
        `no route lets ${caller} send ${describeMiss(routes, request, destination)}`,
        `add a match for it to an HTTPRouteGroup, and name that match in ${targets.join(" or ")}`,
      ),
  };
}

function compileGrant({ target, routes = [] }: Grant): CompiledRoute<Verdict>[] {
  const namespace = target.slice(0, target.indexOf("/"));
  return routes.map((route) => {
    const group = route.name.slice(0, route.name.indexOf("/"));
    const resources = [`TrafficTarget ${target}`, `HTTPRouteGroup ${namespace}/${group}`];
    return compileRoute(route, allow(`TrafficTarget ${target} grants the route ${route.name}`, resources));
  });
}

/** No mode lets such a certificate in: it was issued for a gateway or for the control plane. */
function notAWorkload({ port }: AccessPolicy): Verdict {
  return deny(
    "the caller's certificate names no workload",
    `admit it with an IngressBackend for port ${port} that has it as an AuthenticatedPrincipal`,
  );
}

function always(verdict: Verdict): CallerAccess {
  return { fixed: verdict, opaque: verdict, check: () => verdict };
}
