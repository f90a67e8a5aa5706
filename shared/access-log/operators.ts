// The command operators, by the argument that each takes. The sidecar has a reader for every name here.

const SIDES = ["UPSTREAM", "DOWNSTREAM"] as const;
const ADDRESSES = [
  "UPSTREAM_LOCAL",
  "UPSTREAM_REMOTE",
  "DOWNSTREAM_LOCAL",
  "DOWNSTREAM_REMOTE",
  "DOWNSTREAM_DIRECT_REMOTE",
] as const;

function combine<A extends string, B extends string>(firsts: readonly A[], seconds: readonly B[]): `${A}_${B}`[] {
  return firsts.flatMap((first) => seconds.map((second) => `${first}_${second}` as const));
}

const BY_ARGUMENT = {
  header: ["REQ", "RESP", "TRAILER", "REQ_WITHOUT_QUERY"],
  time: ["START_TIME", ...combine(SIDES, ["PEER_CERT_V_START", "PEER_CERT_V_END"])],
  key: ["ENVIRONMENT", "DYNAMIC_METADATA", "CLUSTER_METADATA", "UPSTREAM_METADATA", "FILTER_STATE"],
  grpcStyle: ["GRPC_STATUS"],
  none: [
    "DURATION",
    "REQUEST_DURATION",
    "REQUEST_TX_DURATION",
    "RESPONSE_DURATION",
    "RESPONSE_TX_DURATION",
    "BYTES_RECEIVED",
    "BYTES_SENT",
    "REQUEST_HEADERS_BYTES",
    "RESPONSE_HEADERS_BYTES",
    "RESPONSE_TRAILERS_BYTES",
    ...combine(combine(SIDES, ["WIRE", "HEADER"]), ["BYTES_SENT", "BYTES_RECEIVED"]),
    "PROTOCOL",
    "UPSTREAM_PROTOCOL",
    "RESPONSE_CODE",
    "RESPONSE_CODE_DETAILS",
    "RESPONSE_FLAGS",
    "GRPC_STATUS_NUMBER",
    "UPSTREAM_REQUEST_ATTEMPT_COUNT",
    "UPSTREAM_TRANSPORT_FAILURE_REASON",
    "CONNECTION_TERMINATION_DETAILS",
    "LOCAL_REPLY_BODY",
    "UPSTREAM_HOST",
    ...combine(ADDRESSES, ["ADDRESS", "ADDRESS_WITHOUT_PORT", "PORT"]),
    "REQUESTED_SERVER_NAME",
    ...combine(["DOWNSTREAM_LOCAL"], ["URI_SAN", "SUBJECT"]),
    ...combine(["DOWNSTREAM_PEER"], ["URI_SAN", "SERIAL", "FINGERPRINT_256", "FINGERPRINT_1"]),
    ...combine(SIDES, ["PEER_SUBJECT", "PEER_ISSUER", "PEER_CERT", "TLS_VERSION", "TLS_CIPHER", "TLS_SESSION_ID"]),
    "UPSTREAM_CLUSTER",
    "ROUTE_NAME",
    "VIRTUAL_CLUSTER_NAME",
    "FILTER_CHAIN_NAME",
    "CONNECTION_ID",
    "HOSTNAME",
    "KUMA_MESH",
    "KUMA_SOURCE_SERVICE",
    "KUMA_DESTINATION_SERVICE",
    "KUMA_SOURCE_ADDRESS_WITHOUT_PORT",
    "KUMA_TRAFFIC_DIRECTION",
    "SOURCE_SPIFFE_ID",
    "DESTINATION_SPIFFE_ID",
    "TLS_KEY_EXCHANGE_GROUP",
    "POLICY_DECISION",
    "POLICY_REASON",
    "POSTERN_ERROR",
  ],
} as const;

export type ArgumentKind = keyof typeof BY_ARGUMENT;
export type OperatorName = (typeof BY_ARGUMENT)[ArgumentKind][number];

export const OPERATORS: ReadonlyMap<string, ArgumentKind> = new Map(
  Object.entries(BY_ARGUMENT).flatMap(([kind, names]) => names.map((name) => [name, kind as ArgumentKind] as const)),
);
