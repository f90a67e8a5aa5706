// Operators that read headers.
import type { Exchange } from "../../exchange/exchange.ts";
import { REFUSALS } from "../../exchange/refusal.ts";
import type { ReaderFactory } from "./reader.ts";

type HeaderReader = (exchange: Exchange) => string | undefined;

const GRPC_CODES = (
  "OK Canceled Unknown InvalidArgument DeadlineExceeded NotFound AlreadyExists PermissionDenied ResourceExhausted " +
  "FailedPrecondition Aborted OutOfRange Unimplemented Internal Unavailable DataLoss Unauthenticated"
).split(" ");
const GRPC_SNAKE_CODES = GRPC_CODES.map((name) =>
  name === "Canceled" ? "CANCELLED" : name.replace(/([a-z])([A-Z])/g, "$1_$2").toUpperCase(),
);

/** Reads `X?Y`: the first header, or else the second. */
function withFallback(argument: string | undefined, one: (name: string) => HeaderReader): HeaderReader {
  // Envoy sets that header when it rewrites a path. We rewrite none, so it could only be a client hiding its real one.
  const names = argument!.toLowerCase().replace(/^x-envoy-original-path\?(?=:path$)/, "");
  const [first, second] = names.split("?").map(one) as [HeaderReader, HeaderReader?];
  return second ? (exchange) => first(exchange) ?? second(exchange) : first;
}

function requestHeader(name: string): HeaderReader {
  if (name === ":method") return ({ request }) => request?.method;
  if (name === ":path") return ({ request }) => request?.path;
  if (name === ":authority" || name === "host") return ({ request }) => request?.authority;
  if (name === ":scheme") return ({ request }) => request && "http";
  return name.startsWith(":") ? () => undefined : ({ request }) => request?.header(name);
}

function responseHeader(name: string): HeaderReader {
  if (name === ":status") return ({ status }) => (status ? String(status) : undefined);
  // Envoy adds this header, and its formats read it. We leave answers as they are, so it exists only in the log.
  if (name === "x-envoy-upstream-service-time") {
    return ({ response, attemptStartedAt, responseStartedAt }) =>
      response && responseStartedAt ? String(Math.floor(Math.max(0, responseStartedAt - attemptStartedAt))) : undefined;
  }
  if (name === "postern-error") return ({ response, refusal }) => (response ? response.header(name) : refusal?.code);
  return name.startsWith(":") ? () => undefined : ({ response }) => response?.header(name);
}

function grpcStatus({ request, response, responseTrailers, refusal }: Exchange): number | undefined {
  const sent = responseTrailers?.header("grpc-status") ?? response?.header("grpc-status");
  if (sent !== undefined) return /^\d{1,9}$/.test(sent) ? Number(sent) : GRPC_CODES.indexOf("Unknown");
  return refusal && request?.header("content-type")?.startsWith("application/grpc")
    ? REFUSALS[refusal.code].grpc
    : undefined;
}

export const HTTP_READERS = {
  REQ: (argument) => withFallback(argument, requestHeader),
  RESP: (argument) => withFallback(argument, responseHeader),
  TRAILER: (argument) => withFallback(argument, (name) => (exchange) => exchange.responseTrailers?.header(name)),
  REQ_WITHOUT_QUERY(argument) {
    const read = withFallback(argument, requestHeader);
    return (exchange) => read(exchange)?.split("?", 1)[0];
  },
  GRPC_STATUS_NUMBER: () => grpcStatus,
  GRPC_STATUS(style) {
    if (style === "NUMBER") return grpcStatus;
    const names = style === "SNAKE_STRING" ? GRPC_SNAKE_CODES : GRPC_CODES;
    return (exchange) => {
      const code = grpcStatus(exchange);
      return code === undefined ? undefined : (names[code] ?? String(code));
    };
  },
} satisfies Record<string, ReaderFactory>;
