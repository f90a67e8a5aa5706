import { PkiError, type PkiErrorCode, quote } from "../pki/errors.ts";
import { quoteAnswer } from "../pki/issuers/http.ts";

/** RFC 8555 §6.7. */
export interface Problem {
  type?: string;
  detail?: string;
  instance?: string;
  subproblems?: (Problem & { identifier?: { value?: string } })[];
}

const NAMESPACE = "urn:ietf:params:acme:error:";
const MAX_SUBPROBLEMS = 10;

/** What the CA found wrong. */
export class AcmeError extends PkiError {
  /** The problem's type without ACME's prefix, such as `rateLimited`. */
  readonly problem: string;

  constructor(code: PkiErrorCode, what: string, problem: Problem | undefined, retryAfterMs?: number) {
    const wait = retryAfterMs ? `; try again in ${Math.ceil(retryAfterMs / 1000)} s` : "";
    super(code, `${what}: ${describe(problem ?? {})}${wait}`, { retryAfterMs });
    this.problem = typeOf(problem ?? {});
  }
}

export function isProblem(error: unknown, type: string): boolean {
  return error instanceof AcmeError && error.problem === type;
}

export function badAnswer(why: string): PkiError {
  return new PkiError("ISSUER_BAD_ANSWER", `the ACME server ${why}`);
}

function typeOf({ type }: Problem): string {
  return String(type ?? "unknown").replace(NAMESPACE, "");
}

function describe(problem: Problem): string {
  const one = (each: Problem): string =>
    `${quoteAnswer(String(each.detail ?? ""))} (${quote(typeOf(each)).slice(1, -1)})`;
  const parts = Array.isArray(problem.subproblems) ? problem.subproblems.slice(0, MAX_SUBPROBLEMS) : [];
  const more = parts.map((part) => `; ${quote(String(part?.identifier?.value))}: ${one(part ?? {})}`);
  // The page that a person must visit, as when the terms have changed.
  const page = problem.instance ? `; see ${quote(String(problem.instance))}` : "";
  return one(problem) + more.join("") + page;
}
