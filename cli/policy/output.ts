import { messageOf } from "../../shared/log.ts";
import type { Verdict } from "../../shared/policy/verdict.ts";
import { type OutputOptions, print } from "../cluster/options.ts";

/** 0 and 1 are answers, so a script can tell them from a question that could not be asked. */
export const EXIT_UNANSWERED = 2;

export function describeVerdict(
  subject: string,
  { allowed, decision, reason, fix, resources, notes = [] }: Verdict & { notes?: string[] },
): string {
  const heading =
    decision === "audited" ? "ALLOWED (audit mode; enforcing would deny it)" : allowed ? "ALLOWED" : "DENIED";
  const rows = [
    ["why", reason],
    ...(fix ? [["fix", fix]] : []),
    ...notes.map((note) => ["note", note]),
    ...resources.map((one) => ["from", one]),
  ];
  return [`${heading}: ${subject}`, ...rows.map(([label, text]) => `  ${`${label}:`.padEnd(6)}${text}`)].join("\n");
}

export function printVerdicts(options: OutputOptions, checks: (Verdict & { subject: string })[], ok: boolean): void {
  print(options, { ok, checks }, checks.map((check) => describeVerdict(check.subject, check)).join("\n"));
  if (!ok) process.exitCode = 1;
}

/** Wraps the action of a command whose exit status is its answer. */
export function answering<Args extends unknown[]>(
  action: (...args: Args) => Promise<void>,
): (...args: Args) => Promise<void> {
  return (...args) =>
    action(...args).catch((error) => {
      console.error(`postern: ${messageOf(error)}`);
      process.exitCode = EXIT_UNANSWERED;
    });
}

export function exitUnanswered({ exitCode }: { exitCode: number }): never {
  process.exit(exitCode === 0 ? 0 : EXIT_UNANSWERED);
}
