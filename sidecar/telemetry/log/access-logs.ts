// The access logs in force, and the sinks behind them.
import { OSM_FORMAT } from "../../../shared/access-log/defaults.ts";
import { type Logger, messageOf } from "../../../shared/log.ts";
import type { ProxyConfig, ProxySelf } from "../../../shared/protocol/config.ts";
import type { LogFormat, LogSink } from "../../../shared/protocol/telemetry.ts";
import type { Exchange } from "../../exchange/exchange.ts";
import { fileTransport } from "../sinks/file.ts";
import { LineSink } from "../sinks/line-sink.ts";
import { LogSpace } from "../sinks/log-space.ts";
import { OtlpSink } from "../sinks/otlp.ts";
import type { Routes } from "../sinks/route.ts";
import { type Renderer, type Sink, SinkCounters } from "../sinks/sink.ts";
import { stdoutTransport } from "../sinks/stdout.ts";
import { tcpTransport } from "../sinks/tcp.ts";
import type { ProxyStatus } from "../status.ts";
import { compileFormat, renderingOnce } from "./render.ts";
import { type Condition, conditionsOf } from "./select.ts";

/** How long a sink that a policy no longer names has to send what it holds. */
const RETIRE_DEADLINE_MS = 5000;
const STDOUT_KEY = JSON.stringify({ type: "stdout" });

export interface AccessLogOptions {
  log: Logger;
  /** Files and folders that no file sink may write to. */
  forbiddenPaths: readonly string[];
  routes: Routes;
  status(): ProxyStatus;
}

interface ActiveLog {
  conditions: Condition[];
  http: Renderer;
  tcp: Renderer;
  sink: Sink;
}

export class AccessLogs {
  readonly counters = new Map<LogSink["type"], SinkCounters>();
  readonly #options: AccessLogOptions;
  readonly #space = new LogSpace();
  #logs: ActiveLog[] = [];
  #sinks = new Map<string, Sink>();
  #settings = "";

  constructor(options: AccessLogOptions) {
    this.#options = options;
  }

  /** A sink that stays keeps its queue and its connection. */
  configure({ self, telemetry: { accessLogs, kuma } }: ProxyConfig): void {
    const settings = JSON.stringify([accessLogs, self, kuma]);
    if (settings === this.#settings) return;
    this.#settings = settings;

    const before = this.#sinks;
    const context = { self, kuma, ownCertificate: onceASecond(() => this.#options.status().certificate) };
    const renderers = new Map<string, Renderer>();
    const compile = (format: LogFormat): Renderer => {
      const key = JSON.stringify(format);
      if (!renderers.has(key)) {
        const render = compileFormat(format, context);
        renderers.set(key, isShared(key, accessLogs) ? renderingOnce(render) : render);
      }
      return renderers.get(key)!;
    };
    this.#sinks = new Map();
    this.#logs = accessLogs.flatMap((log) => {
      try {
        const http = compile(log.format ?? OSM_FORMAT);
        const tcp = log.tcpFormat ? compile(log.tcpFormat) : http;
        const key = JSON.stringify(log.sink);
        const sink = this.#sinks.get(key) ?? before.get(key) ?? this.#open(log.sink, self);
        this.#sinks.set(key, sink);
        return [{ conditions: conditionsOf(log), http, tcp, sink }];
      } catch (error) {
        // A newer controller may know more than we do. That must cost one log, not the rest of the configuration.
        this.#options.log.error("an access log cannot be used", { sink: log.sink.type, error: messageOf(error) });
        return [];
      }
    });
    for (const [key, sink] of before) {
      // Standard output has one queue for life, or an old one's last lines could land in the middle of a new one's.
      if (key === STDOUT_KEY) this.#sinks.set(key, sink);
      else if (!this.#sinks.has(key)) void sink.close(RETIRE_DEADLINE_MS);
    }
  }

  record(exchange: Exchange): void {
    let dice = -1;
    for (const { conditions, http, tcp, sink } of this.#logs) {
      if (conditions.length > 0) {
        if (dice < 0) dice = Math.random();
        if (!passes(conditions, exchange, dice)) continue;
      }
      sink.add(exchange, exchange.protocol ? http : tcp);
    }
  }

  async close(deadlineMs: number): Promise<void> {
    await Promise.all(Array.from(this.#sinks.values(), (sink) => sink.close(deadlineMs)));
    this.#logs = [];
  }

  #open(sink: LogSink, self: ProxySelf): Sink {
    const { log, forbiddenPaths, routes } = this.#options;
    const counters = this.counters.get(sink.type) ?? new SinkCounters();
    this.counters.set(sink.type, counters);
    switch (sink.type) {
      case "stdout":
        return new LineSink(stdoutTransport(), { name: "stdout", counters, log });
      case "file":
        return new LineSink(fileTransport(sink.path, forbiddenPaths, this.#space), { name: sink.path, counters, log });
      case "tcp":
        return new LineSink(tcpTransport(sink, routes), { name: `tcp ${sink.host}:${sink.port}`, counters, log });
      case "otlp":
        return new OtlpSink(
          async () => (await import("../sinks/otlp-collector.ts")).connectCollector(sink, self, routes),
          { name: `otlp ${sink.host}:${sink.port}`, counters, log },
        );
      default:
        throw new Error("this release has no such sink");
    }
  }
}

/** Rendering once for several logs costs a copy, which a format with one user is spared. */
function isShared(key: string, logs: ProxyConfig["telemetry"]["accessLogs"]): boolean {
  const uses = (format: LogFormat | undefined): boolean => JSON.stringify(format) === key;
  return logs.filter((log) => uses(log.format ?? OSM_FORMAT) || uses(log.tcpFormat)).length > 1;
}

/** For what is too dear to ask for with each request. */
function onceASecond<T>(read: () => T): (exchange: Exchange) => T {
  let value: T;
  let until = Number.NEGATIVE_INFINITY;
  return ({ endedAt }) => {
    if (endedAt >= until) [value, until] = [read(), endedAt + 1000];
    return value;
  };
}

function passes(conditions: Condition[], exchange: Exchange, dice: number): boolean {
  for (const condition of conditions) if (!condition(exchange, dice)) return false;
  return true;
}
