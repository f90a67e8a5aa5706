// One order, from its names to its chain (RFC 8555 §7.4).
import { type Logger, messageOf } from "../log.ts";
import type { Certificate } from "../pki/certificate.ts";
import type { Csr } from "../pki/csr.ts";
import { MAX_TIMER_MS, withDeadline } from "../pki/deadline.ts";
import { PkiError, quote } from "../pki/errors.ts";
import { canonicalIp } from "../pki/ip.ts";
import { certificatesIn, type HttpAnswer, jsonOf, retryAfterOf } from "../pki/issuers/http.ts";
import { normalizeDomain } from "../pki/on-demand/hosts.ts";
import type { Challenge, ChallengeSolver, Identifier } from "./challenge.ts";
import { AcmeError, badAnswer, isProblem, type Problem } from "./errors.ts";
import { certificateId } from "./renewal-info.ts";
import { locationOf, pause } from "./server.ts";

export interface OrderSettings {
  /** In order of preference. When the CA cannot validate one, the order is made again with the others. */
  solvers: readonly ChallengeSolver[];
  /** The common name of the root to chain to. When no chain does, the CA's default is taken. */
  preferredChain?: string | undefined;
  /** One that the directory lists. */
  profile?: string | undefined;
  log?: Logger | undefined;
}

export interface OrderContext extends OrderSettings {
  newOrderUrl: string;
  thumbprint: string;
  /** Left out for a server that has no renewal information. */
  replaces: Certificate | undefined;
  signal: AbortSignal;
  post(url: string, payload?: object): Promise<HttpAnswer>;
}

interface Order {
  status: string;
  authorizations: string[];
  finalize: string;
  certificate: string;
  error: Problem;
}

interface Authorization {
  status: string;
  identifier: Identifier;
  wildcard: boolean;
  challenges: { type: string; url: string; token: string; error?: Problem }[];
}

interface Task extends Challenge {
  solver: ChallengeSolver;
  url: string;
  authorizationUrl: string;
}

const FIRST_POLL_MS = 100;
const MAX_POLL_MS = 5000;
const CLEAN_UP_TIMEOUT_MS = 30_000;
const MAX_ALTERNATE_CHAINS = 8;

/** The CA tried a challenge and was not satisfied. */
class ValidationError extends AcmeError {
  readonly solver: ChallengeSolver;

  constructor({ solver, identifier }: Task, problem: Problem | undefined) {
    super("ISSUER_REFUSED", `the ACME server could not validate ${quote(identifier.value)} by ${solver.type}`, problem);
    this.solver = solver;
  }
}

export function identifiersOf(csr: Csr): Identifier[] {
  if (csr.uris.length > 0) {
    const why = "so it cannot be a mesh root; use it at the edge (postern edge)";
    throw new PkiError("URIS_REFUSED", `an ACME CA cannot sign SPIFFE names or other URIs, ${why}`);
  }
  const names = [...csr.dnsNames, ...csr.ipAddresses, ...(csr.commonName ? [csr.commonName] : [])];
  return [...new Set(names.map(normalizeDomain))].map((value) => ({ type: canonicalIp(value) ? "ip" : "dns", value }));
}

export async function runOrder(context: OrderContext, csr: Csr): Promise<Certificate[]> {
  const identifiers = identifiersOf(csr);
  const created = await createOrder(context, identifiers);
  const { authorizations, finalize } = jsonOf<Order>(created);
  if (!Array.isArray(authorizations) || !finalize) throw badAnswer("sent an order with parts missing");
  try {
    await authorize(context, authorizations, identifiers);
  } catch (error) {
    if (!(error instanceof ValidationError)) throw error;
    const solvers = context.solvers.filter((solver) => solver !== error.solver);
    const wildcard = identifiers.some(({ value }) => value.startsWith("*"));
    if (solvers.length === 0 || wildcard) throw error;
    context.log?.warn("a challenge failed; trying another kind", { error: error.message });
    return runOrder({ ...context, solvers }, csr);
  }

  const url = locationOf(created);
  let order = await poll<Order>(context, url, "pending");
  if (order.status === "ready") {
    const answer = await context.post(finalize, { csr: Buffer.from(csr.der).toString("base64url") });
    order = await poll<Order>(context, url, "processing", answer);
  }
  if (order.status === "valid" && order.certificate) return download(context, order.certificate);
  throw new AcmeError("ISSUER_REFUSED", `the order ended as ${quote(String(order.status))}`, order.error);
}

async function createOrder(context: OrderContext, identifiers: Identifier[]): Promise<HttpAnswer> {
  const { newOrderUrl, profile, post } = context;
  const replaces = context.replaces && certificateId(context.replaces);
  try {
    return await post(newOrderUrl, { identifiers, profile, replaces });
  } catch (error) {
    // It may have been replaced already, or be another account's. Servers differ in how they say so.
    if (!replaces || !(error instanceof AcmeError) || isProblem(error, "rateLimited") || error.retryAfterMs)
      throw error;
    return post(newOrderUrl, { identifiers, profile });
  }
}

async function authorize(context: OrderContext, urls: string[], identifiers: Identifier[]): Promise<void> {
  const { post, signal } = context;
  const tasks: Task[] = [];
  for (const url of urls) {
    const authorization = jsonOf<Authorization>(await post(url));
    if (authorization.status !== "valid") tasks.push(chooseTask(context, url, authorization, identifiers));
  }
  const presented: Task[] = [];
  try {
    // All before any is checked: a wildcard and its domain share a TXT name, which resolvers would cache half made.
    for (const task of tasks) {
      presented.push(task);
      await task.solver.present(challengeOf(task), signal);
    }
    for (const task of tasks) await task.solver.settle?.(challengeOf(task), signal);
    for (const task of tasks) await post(task.url, {});
    for (const task of tasks) {
      const { status, challenges } = await poll<Authorization>(context, task.authorizationUrl, "pending");
      if (status !== "valid") throw new ValidationError(task, challenges?.find(({ error }) => error)?.error);
    }
  } finally {
    for (const task of presented) await cleanUp(context, task);
  }
}

function chooseTask(
  { solvers, thumbprint }: OrderContext,
  authorizationUrl: string,
  { identifier: named, wildcard, challenges }: Partial<Authorization>,
  identifiers: Identifier[],
): Task {
  // Names and tokens go on to DNS scripts and the like, so the server gets no say in what they look like.
  const asked = identifiers.find(({ value }) => value.replace("*.", "") === named?.value);
  if (!asked || !Array.isArray(challenges)) throw badAnswer("sent an authorization for a name that was not ordered");
  const identifier = { type: asked.type, value: asked.value.replace("*.", "") };
  for (const solver of solvers) {
    const { url, token } = challenges.find(({ type }) => type === solver.type) ?? {};
    if (!url) continue;
    if (!token || !/^[\w-]{1,256}$/.test(token)) throw badAnswer("sent a token that is not base64url");
    return { solver, url, authorizationUrl, identifier, token, keyAuthorization: `${token}.${thumbprint}` };
  }
  const name = `${wildcard ? "*." : ""}${identifier.value}`;
  const offered = quote(challenges.map(({ type }) => type).join(", "));
  const have = solvers.map(({ type }) => type).join(", ") || "none";
  throw new PkiError("ISSUER_MISCONFIGURED", `for ${name} the ACME server offers ${offered}, and we have ${have}`);
}

function challengeOf({ identifier, token, keyAuthorization }: Task): Challenge {
  return { identifier, token, keyAuthorization };
}

/** With a deadline of its own, since the order's may have passed. */
async function cleanUp({ log }: OrderContext, task: Task): Promise<void> {
  const { solver, identifier } = task;
  try {
    await withDeadline(solver.type, CLEAN_UP_TIMEOUT_MS, undefined, (limit) =>
      solver.cleanUp(challengeOf(task), limit),
    );
  } catch (error) {
    log?.warn("could not clean up a challenge", { type: solver.type, name: identifier.value, error: messageOf(error) });
  }
}

async function poll<T extends { status: string }>(
  { post, signal }: OrderContext,
  url: string,
  waiting: string,
  first?: HttpAnswer,
): Promise<Partial<T>> {
  let answer = first ?? (await post(url));
  for (let gap = FIRST_POLL_MS; ; gap = Math.min(2 * gap, MAX_POLL_MS)) {
    const resource = jsonOf<T>(answer);
    if (resource.status !== waiting && resource.status !== "processing") return resource;
    await pause(Math.min(Math.max(gap, retryAfterOf(answer) ?? 0), MAX_TIMER_MS), signal);
    answer = await post(url);
  }
}

async function download({ post, preferredChain, log }: OrderContext, url: string): Promise<Certificate[]> {
  const read = ({ body }: HttpAnswer): Certificate[] => certificatesIn("the ACME server", body.toString());
  const isPreferred = (chain: Certificate[]): boolean => chain.at(-1)!.issuer.commonName === preferredChain;
  const answer = await post(url);
  const chain = read(answer);
  if (!preferredChain || isPreferred(chain)) return chain;
  const links = String(answer.headers.link).matchAll(/<([^>]+)>[^,<]*;\s*rel="?alternate\b/g);
  for (const [, link] of [...links].slice(0, MAX_ALTERNATE_CHAINS)) {
    // The certificate has been issued: an alternative that cannot be had must not lose it.
    const other = await post(URL.parse(link!, url)?.href ?? "")
      .then(read)
      .catch(() => chain);
    if (isPreferred(other)) return other;
  }
  log?.warn("the CA offers no chain to the preferred root; using its default", { preferredChain });
  return chain;
}
