// Which exchanges an access log wants.
import { type AccessLog, isDestination, type LogFilter } from "../../../shared/protocol/telemetry.ts";
import type { Exchange } from "../../exchange/exchange.ts";
import { EXPORTER_AGENT } from "../sinks/route.ts";

/** `dice` is from 0 to 1, and is thrown once for all logs, so that those with one rate sample the same exchanges. */
export type Condition = (exchange: Exchange, dice: number) => boolean;

const EXPORT_PATH = "/opentelemetry.proto.collector.logs.v1.LogsService/Export";

export function conditionsOf({ sink, direction, to, exceptTo, filter }: AccessLog): Condition[] {
  const conditions: Condition[] = filter ? filterConditions(filter) : [];
  if (direction) conditions.push(({ downstream }) => downstream.direction === direction);
  if (to) conditions.push(({ cluster }) => cluster?.service !== undefined && isDestination(to, cluster.service));
  if (exceptTo) {
    conditions.push(
      ({ cluster }) => !exceptTo.some((other) => cluster?.service && isDestination(other, cluster.service)),
    );
  }
  if (sink.type === "otlp") {
    conditions.push(
      ({ request }) => !(request?.path === EXPORT_PATH && request.header("user-agent")?.startsWith(EXPORTER_AGENT)),
    );
  }
  return conditions;
}

function filterConditions({ statuses, minDurationMs, sampleRate }: LogFilter): Condition[] {
  const conditions: Condition[] = [];
  if (statuses || minDurationMs !== undefined) {
    const slowMs = minDurationMs ?? Number.POSITIVE_INFINITY;
    conditions.push(
      ({ status, startedAt, endedAt }) =>
        endedAt - startedAt >= slowMs || (statuses?.some(({ from, to }) => from <= status && status <= to) ?? false),
    );
  }
  if (sampleRate !== undefined) conditions.push((_, dice) => dice < sampleRate);
  return conditions;
}
