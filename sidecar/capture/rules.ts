// The iptables rules that send a pod's TCP through its sidecar, as input for iptables-restore.
import { type CaptureSettings, POD_PORTS, SIDECAR_GID, SIDECAR_UID } from "../../shared/protocol/pod.ts";

export type Family = "ipv4" | "ipv6";

export interface Table {
  name: "nat" | "filter";
  /** Our chains, which are emptied and filled anew at each run. */
  chains: Record<string, string[]>;
  /** The built-in chains, and the chain of ours that each leads to. */
  entries: Record<string, string>;
}

const FROM_SIDECAR = `-m owner --uid-owner ${SIDECAR_UID} --gid-owner ${SIDECAR_GID}`;

/** The kubelet and scrapers have no certificate. */
const PLAINTEXT_PORTS = [
  POD_PORTS.metrics,
  POD_PORTS.liveness,
  POD_PORTS.readiness,
  POD_PORTS.startup,
  POD_PORTS.tcpProbe,
];

function inboundRules(settings: CaptureSettings, action: string): string[] {
  return [
    ...settings.interfaceExclusions.map((name) => `-i ${name} -j RETURN`),
    ...[...PLAINTEXT_PORTS, ...settings.inboundPortExclusions].map((port) => `-p tcp --dport ${port} -j RETURN`),
    action,
  ];
}

function outboundRules(settings: CaptureSettings, family: Family, action: string): string[] {
  const ofFamily = (range: string) => range.includes(":") === (family === "ipv6");
  const included = settings.outboundRangeInclusions.filter(ofFamily);
  return [
    "-o lo -j RETURN",
    `${FROM_SIDECAR} -j RETURN`,
    ...settings.interfaceExclusions.map((name) => `-o ${name} -j RETURN`),
    ...settings.outboundRangeExclusions.filter(ofFamily).map((range) => `-d ${range} -j RETURN`),
    ...settings.outboundPortExclusions.map((port) => `-p tcp --dport ${port} -j RETURN`),
    ...(included.length > 0 ? included.map((range) => `-d ${range} ${action}`) : [action]),
  ];
}

export function redirectTable(settings: CaptureSettings, family: Family): Table {
  const loopback = family === "ipv4" ? "127.0.0.0/8" : "::1/128";
  return {
    name: "nat",
    entries: { PREROUTING: "OSM_PROXY_INBOUND", OUTPUT: "OSM_PROXY_OUTBOUND" },
    chains: {
      OSM_PROXY_IN_REDIRECT: [`-p tcp -j REDIRECT --to-ports ${POD_PORTS.inbound}`],
      OSM_PROXY_OUT_REDIRECT: [`-p tcp -j REDIRECT --to-ports ${POD_PORTS.outbound}`],
      OSM_PROXY_INBOUND: inboundRules(settings, "-j OSM_PROXY_IN_REDIRECT"),
      OSM_PROXY_OUTBOUND: [
        // A pod calling itself through a Service. To reach the app instead, the sidecar dials from loopback.
        `! -s ${loopback} ! -d ${loopback} -o lo ${FROM_SIDECAR} -j OSM_PROXY_IN_REDIRECT`,
        ...outboundRules(settings, family, "-j OSM_PROXY_OUT_REDIRECT"),
      ],
    },
  };
}

/** For a kernel that cannot redirect IPv6: what would have been captured is refused instead. */
export function refuseIpv6Table(settings: CaptureSettings): Table {
  const refuse = "-p tcp --syn -j REJECT --reject-with tcp-reset";
  return {
    name: "filter",
    entries: { INPUT: "OSM_PROXY_INBOUND", OUTPUT: "OSM_PROXY_OUTBOUND" },
    chains: {
      OSM_PROXY_INBOUND: ["-i lo -j RETURN", ...inboundRules(settings, refuse)],
      OSM_PROXY_OUTBOUND: outboundRules(settings, "ipv6", refuse),
    },
  };
}

/** `saved` is what iptables-save prints now: an entry that an earlier run made is not made twice. */
export function restoreInput(table: Table, saved: string): string {
  const chains = Object.entries(table.chains);
  const entries = Object.entries(table.entries).map(([builtIn, chain]) => `-A ${builtIn} -p tcp -j ${chain}`);
  return [
    `*${table.name}`,
    ...chains.map(([chain]) => `:${chain} - [0:0]`),
    ...chains.flatMap(([chain, rules]) => rules.map((rule) => `-A ${chain} ${rule}`)),
    ...entries.filter((entry) => !saved.includes(entry)),
    "COMMIT\n",
  ].join("\n");
}
