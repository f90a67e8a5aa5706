import { execFile } from "node:child_process";
import { resolve } from "node:path";
import { promisify } from "node:util";
import { PkiError } from "../pki/errors.ts";
import { quoteAnswer } from "../pki/issuers/http.ts";
import type { DnsProvider, TxtRecord } from "./dns.ts";

const TIMEOUT_MS = 120_000;

/** Runs `PROGRAM present NAME VALUE` and `PROGRAM cleanup NAME VALUE`, with no shell. A value may start with `-`. */
export function scriptDnsProvider(program: string): DnsProvider {
  const path = resolve(program);
  const run = async (action: string, { name, value }: TxtRecord, signal: AbortSignal): Promise<void> => {
    try {
      const running = promisify(execFile)(path, [action, name, value], {
        signal,
        timeout: TIMEOUT_MS,
        killSignal: "SIGKILL",
      });
      running.child.stdin?.end();
      await running;
    } catch (error) {
      signal.throwIfAborted();
      const { code, killed, stderr } = error as { code?: string | number; killed?: boolean; stderr?: string };
      const ending = typeof code === "number" ? `exited with ${code}` : `could not run (${code})`;
      const said = stderr ? `: ${quoteAnswer(stderr.slice(-400))}` : "";
      const what = killed && !code ? `took over ${TIMEOUT_MS / 1000} s` : ending;
      const kind = typeof code === "string" ? "ISSUER_MISCONFIGURED" : "ISSUER_UNAVAILABLE";
      throw new PkiError(kind, `the DNS script ${path} ${action} ${what}${said}`);
    }
  };
  return {
    add: (record, signal) => run("present", record, signal),
    remove: (record, signal) => run("cleanup", record, signal),
  };
}
