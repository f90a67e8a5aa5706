// What the data path tells telemetry.
import type { Direction } from "./downstream.ts";
import type { Exchange } from "./exchange.ts";

export interface Observer {
  /** An exchange is over. Called once for each, on the hot path. */
  finished(exchange: Exchange): void;
  /** A TLS handshake is over. `result` is `full`, `resumed`, or the code of what went wrong. */
  handshake(direction: Direction, group: string | undefined, result: string): void;
  /** The counters for a cluster name. They are kept until every holder has released them. */
  holdCounters(cluster: string): ClusterCounters;
  releaseCounters(cluster: string): void;
}

/** Bumped as plain fields, and read at scrape time. What an exchange's record shows is not counted again here. */
export class ClusterCounters {
  connectionsActive = 0;
  connectionsOpened = 0;
  connectFailures = 0;
  connectTimeouts = 0;
  /** On the wire, TLS included. */
  bytesReceived = 0;
  bytesSent = 0;
  /** Each attempt counts. */
  requests = 0;
  requestTimeouts = 0;
  pendingOverflows = 0;
  pendingFailures = 0;
  resetsReceived = 0;
  resetsSent = 0;
  closedLocallyWithRequest = 0;
  closedRemotelyWithRequest = 0;
  retries = 0;
  retrySuccesses = 0;
  retryOverflows = 0;
  retryLimitExceeded = 0;
  ejections = 0;
}
