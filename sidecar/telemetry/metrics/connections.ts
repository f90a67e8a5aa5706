// What OSM did not count: inbound requests, TCP, handshakes and refusals.
import type { Direction } from "../../exchange/downstream.ts";
import type { Exchange } from "../../exchange/exchange.ts";
import type { Family } from "./exposition.ts";
import { IDLE_MS, type Series, SeriesTable, statusSamples } from "./series.ts";

const MAX_PEERS = 250;
const MAX_OUTCOMES = 100;

export class ConnectionMetrics {
  readonly inbound = new SeriesTable(MAX_PEERS, "source_account");
  readonly tcp = new SeriesTable(MAX_PEERS, "peer");
  readonly #handshakes = new SeriesTable(MAX_OUTCOMES, "result");
  readonly #refusals = new SeriesTable(MAX_OUTCOMES, "code");

  inboundRequest(exchange: Exchange): void {
    const { status, startedAt, endedAt, decision = "none" } = exchange;
    const cluster = exchange.cluster?.name ?? "none";
    const caller = callerOf(exchange);
    const key = `${caller} ${cluster} ${decision}`;
    const series =
      this.inbound.find(key, endedAt) ?? this.inbound.add(key, { source_account: caller, cluster, decision }, endedAt);
    series.answered(status, endedAt - startedAt);
  }

  tcpConnection(exchange: Exchange): void {
    const {
      downstream: { direction },
      endedAt,
      decision = "none",
    } = exchange;
    const cluster = exchange.cluster?.name ?? "none";
    const peer = direction === "inbound" ? callerOf(exchange) : (exchange.endpoint?.account ?? "none");
    const key = `${direction} ${peer} ${cluster} ${decision}`;
    const series = this.tcp.find(key, endedAt) ?? this.tcp.add(key, { direction, peer, cluster, decision }, endedAt);
    series.count++;
    series.bytesReceived += exchange.bytesReceived;
    series.bytesSent += exchange.bytesSent;
  }

  handshake(direction: Direction, group: string, result: string): void {
    const key = `${direction} ${group} ${result}`;
    (this.#handshakes.find(key, 0) ?? this.#handshakes.add(key, { direction, group, result }, 0)).count++;
  }

  refusal(direction: Direction, code: string): void {
    const key = `${direction} ${code}`;
    (this.#refusals.find(key, 0) ?? this.#refusals.add(key, { direction, code }, 0)).count++;
  }

  expire(now: number): void {
    for (const table of [this.inbound, this.tcp]) table.expire(({ usedAt }) => now - usedAt >= IDLE_MS);
  }

  families(): Family[] {
    const counter = (
      table: SeriesTable,
      name: string,
      help: string,
      field: keyof Pick<Series, "count" | "bytesReceived" | "bytesSent"> = "count",
    ): Family =>
      table.family({ name, type: "counter", help }, (series) => [
        { value: series[field], sharedLabels: series.labels },
      ]);
    const durations = "postern_inbound_request_duration_seconds";
    return [
      this.inbound.family(
        { name: "postern_inbound_requests_total", type: "counter", help: "HTTP requests for the app." },
        (series) => statusSamples(series, series.labels),
      ),
      this.inbound.family(
        { name: durations, type: "histogram", help: "Time taken by requests for the app." },
        (series) => series.durations.samples(durations, series.labels, 1000),
      ),
      counter(this.tcp, "postern_tcp_connections_total", "TCP connections that have ended or were refused."),
      counter(
        this.tcp,
        "postern_tcp_received_bytes_total",
        "Bytes from the clients of those connections.",
        "bytesReceived",
      ),
      counter(this.tcp, "postern_tcp_sent_bytes_total", "Bytes to the clients of those connections.", "bytesSent"),
      counter(this.#handshakes, "postern_tls_handshakes_total", "TLS handshakes with other proxies."),
      counter(this.#refusals, "postern_refusals_total", "Requests and connections that the proxy itself ended."),
    ];
  }
}

/** Only what a certificate has proven. What a client merely says could be anything, and is never a label. */
function callerOf({ downstream: { session } }: Exchange): string {
  return session?.peer?.account ?? session?.peer?.id ?? "none";
}
