import type { ProxySelf } from "../../../shared/protocol/config.ts";
import type { TelemetryConfig } from "../../../shared/protocol/telemetry.ts";
import type { Exchange } from "../../exchange/exchange.ts";
import type { ProxyStatus } from "../status.ts";

/** One operator's value for an exchange. Numbers are whole and not negative; undefined is a missing value. */
export type Reader = (exchange: Exchange) => string | number | undefined;

export interface LogContext {
  self: ProxySelf;
  kuma: TelemetryConfig["kuma"];
  ownCertificate(exchange: Exchange): ProxyStatus["certificate"];
}

/** Runs once, when a format is compiled. */
export type ReaderFactory = (argument: string | undefined, context: LogContext) => Reader;

export const missing: Reader = () => undefined;

export function isInbound(exchange: Exchange): boolean {
  return exchange.downstream.direction === "inbound";
}

/** Names a family of operators, such as all those of the `UPSTREAM` side. */
export function prefixed<Prefix extends string, Name extends string>(
  prefix: Prefix,
  readers: Record<Name, ReaderFactory>,
): Record<`${Prefix}_${Name}`, ReaderFactory> {
  const entries = Object.entries(readers).map(([name, reader]) => [`${prefix}_${name}`, reader]);
  return Object.fromEntries(entries);
}
