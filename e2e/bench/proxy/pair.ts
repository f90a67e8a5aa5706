import type { Sandbox } from "../processes.ts";

export interface PairOptions {
  protocol: "http1" | "http2" | "tcp";
  /** Each writes the same JSON line for every request, to a file. */
  accessLog: boolean;
  /** Postern alone enforces this many HTTP rules, of which the last one matches. */
  rules: number;
  appPort: number;
}

/** Two proxies with mutual TLS 1.3 and P-256 certificates between them, one thread each. */
export interface Pair {
  port: number;
  pids: number[];
}

export type StartPair = (sandbox: Sandbox, options: PairOptions) => Promise<Pair>;
