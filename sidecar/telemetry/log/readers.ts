// Where each operator's value comes from.
import { hostname } from "node:os";
import type { OperatorName } from "../../../shared/access-log/operators.ts";
import { timeFormatter } from "../../../shared/access-log/time.ts";
import { BOOTSTRAP_VARIABLE } from "../../../shared/protocol/bootstrap.ts";
import { kumaServiceName } from "../../../shared/protocol/telemetry.ts";
import type { Exchange } from "../../exchange/exchange.ts";
import { type Address, formatAddress } from "../../net/address.ts";
import { HTTP_READERS } from "./http-readers.ts";
import { isInbound, missing, prefixed, type Reader, type ReaderFactory } from "./reader.ts";
import { TLS_READERS } from "./tls-readers.ts";

const plain = (read: Reader) => (): Reader => read;
const constant =
  (value: string | undefined): Reader =>
  () =>
    value;

function between(from: number, to: number): number | undefined {
  return from && to ? Math.floor(Math.max(0, to - from)) : undefined;
}

function addressReaders(
  read: (exchange: Exchange) => Address | undefined,
): Record<"ADDRESS" | "ADDRESS_WITHOUT_PORT" | "PORT", ReaderFactory> {
  return {
    ADDRESS: plain((exchange) => {
      const address = read(exchange);
      return address && formatAddress(address);
    }),
    ADDRESS_WITHOUT_PORT: plain((exchange) => read(exchange)?.host),
    PORT: plain((exchange) => read(exchange)?.port.toString()),
  };
}

function upstreamLocal({ upstream }: Exchange): Address | undefined {
  const { localAddress: host, localPort: port } = upstream?.channel.socket ?? {};
  return host && port ? { host, port } : undefined;
}

const requestHead = ({ request }: Exchange): number => request?.byteLength ?? 0;
const responseHead = ({ response }: Exchange): number => response?.byteLength ?? 0;
const trailers = ({ responseTrailers }: Exchange): number => responseTrailers?.byteLength ?? 0;
const requestSize = (exchange: Exchange): number => requestHead(exchange) + exchange.bytesReceived;
const responseSize = (exchange: Exchange): number => responseHead(exchange) + exchange.bytesSent + trailers(exchange);
const ifForwarded = (read: Reader): ReaderFactory => plain((exchange) => (exchange.upstream ? read(exchange) : 0));

/** In Envoy's manner, `code{more}`. This is where the default format says why. */
function details({ refusal, decision, decisionReason, response }: Exchange): string | undefined {
  if (refusal) return `${refusal.code}{${refusal.message}}`;
  if (decision === "audited") return `audit_would_deny{${decisionReason}}`;
  return response && "via_upstream";
}

/** A policy's author may read the sidecar's environment, but not the part of it that may hold a secret. */
function environment(name: string): string | undefined {
  const isPrivate = name === BOOTSTRAP_VARIABLE || /TOKEN|SECRET|PASSW|CREDENTIAL|KEY|HEADERS/i.test(name);
  return !isPrivate && Object.hasOwn(process.env, name) ? process.env[name] : undefined;
}

export const READERS: Record<OperatorName, ReaderFactory> = {
  ...HTTP_READERS,
  ...TLS_READERS,

  START_TIME(pattern) {
    const format = timeFormatter(pattern);
    return ({ startTime }) => format(startTime);
  },
  DURATION: plain(({ startedAt, endedAt }) => between(startedAt, endedAt)),
  REQUEST_DURATION: plain(({ startedAt, requestReadAt }) => between(startedAt, requestReadAt)),
  REQUEST_TX_DURATION: plain(({ upstream, startedAt, requestReadAt, attemptStartedAt }) =>
    upstream && requestReadAt ? between(startedAt, Math.max(requestReadAt, attemptStartedAt)) : undefined,
  ),
  RESPONSE_DURATION: plain(({ startedAt, responseStartedAt }) => between(startedAt, responseStartedAt)),
  RESPONSE_TX_DURATION: plain(({ responseStartedAt, endedAt }) => between(responseStartedAt, endedAt)),

  BYTES_RECEIVED: plain(({ bytesReceived }) => bytesReceived),
  BYTES_SENT: plain(({ bytesSent }) => bytesSent),
  REQUEST_HEADERS_BYTES: plain(requestHead),
  RESPONSE_HEADERS_BYTES: plain(responseHead),
  RESPONSE_TRAILERS_BYTES: plain(trailers),
  DOWNSTREAM_HEADER_BYTES_RECEIVED: plain(requestHead),
  DOWNSTREAM_HEADER_BYTES_SENT: plain(responseHead),
  DOWNSTREAM_WIRE_BYTES_RECEIVED: plain(requestSize),
  DOWNSTREAM_WIRE_BYTES_SENT: plain(responseSize),
  UPSTREAM_HEADER_BYTES_SENT: ifForwarded(requestHead),
  UPSTREAM_HEADER_BYTES_RECEIVED: ifForwarded(responseHead),
  UPSTREAM_WIRE_BYTES_SENT: ifForwarded(requestSize),
  UPSTREAM_WIRE_BYTES_RECEIVED: ifForwarded((exchange) =>
    exchange.responseStartedAt || !exchange.protocol ? responseSize(exchange) : 0,
  ),

  PROTOCOL: plain(({ protocol }) => protocol),
  UPSTREAM_PROTOCOL: plain(({ upstream, protocol }) => upstream && protocol),
  RESPONSE_CODE: plain(({ status }) => status),
  RESPONSE_CODE_DETAILS: plain(details),
  RESPONSE_FLAGS: plain(({ flags }) => flags || "-"),
  UPSTREAM_REQUEST_ATTEMPT_COUNT: plain(({ attempts }) => attempts),
  UPSTREAM_TRANSPORT_FAILURE_REASON: plain(({ refusal }) =>
    refusal?.code === "connect_failed" || refusal?.code === "upstream_tls_failed" ? refusal.message : undefined,
  ),
  CONNECTION_TERMINATION_DETAILS: plain(({ protocol, refusal }) => (protocol ? undefined : refusal?.message)),
  LOCAL_REPLY_BODY: plain(({ status, response, refusal }) =>
    status && !response ? refusal?.body.trimEnd() : undefined,
  ),
  POSTERN_ERROR: plain(({ refusal }) => refusal?.code),
  POLICY_DECISION: plain(({ decision }) => decision),
  POLICY_REASON: plain(({ decisionReason }) => decisionReason),

  UPSTREAM_HOST: plain(({ endpoint }) => endpoint?.address),
  ...prefixed("UPSTREAM_LOCAL", addressReaders(upstreamLocal)),
  ...prefixed(
    "UPSTREAM_REMOTE",
    addressReaders(({ endpoint }) => endpoint?.dialOptions),
  ),
  ...prefixed(
    "DOWNSTREAM_LOCAL",
    addressReaders(({ downstream }) => downstream.local),
  ),
  ...prefixed(
    "DOWNSTREAM_REMOTE",
    addressReaders(({ downstream }) => downstream.remote),
  ),
  ...prefixed(
    "DOWNSTREAM_DIRECT_REMOTE",
    addressReaders(({ downstream }) => downstream.remote),
  ),

  UPSTREAM_CLUSTER: plain(({ cluster }) => cluster?.name),
  ROUTE_NAME: plain(({ decision, decisionReason }) => (decision === "allowed" ? decisionReason : undefined)),
  FILTER_CHAIN_NAME: plain(({ downstream }) => `${downstream.direction}:${downstream.local.port}`),
  CONNECTION_ID: plain(({ downstream }) => downstream.id),
  HOSTNAME: () => constant(hostname()),
  ENVIRONMENT: (name) => constant(environment(name!)),
  // These read what Envoy's filters and extensions have stored. There are none here, as there were none in OSM.
  VIRTUAL_CLUSTER_NAME: plain(missing),
  DYNAMIC_METADATA: plain(missing),
  CLUSTER_METADATA: plain(missing),
  UPSTREAM_METADATA: plain(missing),
  FILTER_STATE: plain(missing),

  KUMA_MESH: (_, { kuma }) => constant(kuma?.mesh),
  KUMA_TRAFFIC_DIRECTION: plain((exchange) => (isInbound(exchange) ? "INBOUND" : "OUTBOUND")),
  KUMA_SOURCE_SERVICE:
    (_, { kuma }) =>
    (exchange) =>
      isInbound(exchange) ? (exchange.downstream.session?.peer?.account ?? "unknown") : kuma?.service,
  KUMA_DESTINATION_SERVICE:
    (_, { kuma }) =>
    (exchange) => {
      if (isInbound(exchange)) return kuma?.service;
      return exchange.cluster?.service ? kumaServiceName(exchange.cluster.service) : "external";
    },
  KUMA_SOURCE_ADDRESS_WITHOUT_PORT:
    (_, { self }) =>
    (exchange) =>
      (isInbound(exchange) ? undefined : self.addresses[0]) ?? exchange.downstream.remote.host,
};
