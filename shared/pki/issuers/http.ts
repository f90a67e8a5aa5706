// Bounded HTTP for talking to certificate authorities. Redirects are not followed: they would carry credentials along.
import http, { type IncomingHttpHeaders } from "node:http";
import https from "node:https";
import { messageOf } from "../../log.ts";
import { PkiError, quote } from "../errors.ts";
import { certificatesToPem, type FileContent, readCertificates } from "../files.ts";

export interface HttpRequest {
  method?: string | undefined;
  headers?: Record<string, string> | undefined;
  body?: string | Uint8Array | undefined;
  /** PEM. Trusted for https in place of the system's roots. */
  ca?: string | undefined;
  /** For a client certificate, say. */
  tls?: https.RequestOptions | undefined;
  signal?: AbortSignal | undefined;
}

export interface HttpAnswer {
  status: number;
  headers: IncomingHttpHeaders;
  body: Buffer;
}

const MAX_ANSWER_BYTES = 1024 * 1024;
const IDLE_TIMEOUT_MS = 60_000;
const MAX_QUOTED_ANSWER = 500;

/** Resolves for any status. `who` names the server in errors, which are PkiErrors or the signal's reason. */
export async function httpRequest(who: string, url: URL, request: HttpRequest = {}): Promise<HttpAnswer> {
  const { method = "GET", headers, body, ca, tls, signal } = request;
  try {
    const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
      // No pooling: requests are rare, and a pooled connection can be closed just as one is sent.
      const options = {
        method,
        headers,
        ca,
        signal,
        agent: false,
        timeout: IDLE_TIMEOUT_MS,
        allowPartialTrustChain: true,
        ...tls,
      };
      const outgoing = (url.protocol === "https:" ? https : http).request(url, options, resolve);
      outgoing.on("timeout", () => outgoing.destroy(new Error(`silent for ${IDLE_TIMEOUT_MS / 1000} s`)));
      outgoing.on("error", reject).end(body);
    });
    const chunks: Buffer[] = [];
    let size = 0;
    for await (const chunk of response as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > MAX_ANSWER_BYTES)
        throw new PkiError("ISSUER_BAD_ANSWER", `${who} sent over ${MAX_ANSWER_BYTES} bytes`);
      chunks.push(chunk);
    }
    return { status: response.statusCode ?? 0, headers: response.headers, body: Buffer.concat(chunks) };
  } catch (error) {
    signal?.throwIfAborted();
    if (error instanceof PkiError) throw error;
    const code = (error as NodeJS.ErrnoException).code ?? "";
    const hint = /SELF_SIGNED|UNABLE_TO_(GET|VERIFY)/.test(code) ? "; give the CA of its https certificate" : "";
    throw new PkiError(
      "ISSUER_UNAVAILABLE",
      `cannot reach ${who} at ${url.origin}: ${messageOf(error) || code}${hint}`,
    );
  }
}

export interface ServiceOptions {
  url: string;
  /** The CAs of the server's https certificate, where the system's do not cover it. */
  ca?: FileContent | undefined;
}

/** A user's file of CAs, however it was saved, in the one form that Node reads. */
export function caAsPem(ca: FileContent | undefined): string | undefined {
  return ca === undefined ? undefined : certificatesToPem(readCertificates(ca));
}

export type Send = (path: string, request?: Omit<HttpRequest, "ca">) => Promise<HttpAnswer>;

/** Sends to paths below one address. */
export function httpService(who: string, options: ServiceOptions): Send {
  const base = URL.canParse(options.url) ? new URL(options.url) : undefined;
  if (!base || !/^https?:$/.test(base.protocol) || base.username || base.password || base.search) {
    throw new PkiError(
      "ISSUER_MISCONFIGURED",
      `the address of ${who} must be an http or https URL with no user or query`,
    );
  }
  const ca = caAsPem(options.ca);
  const prefix = base.origin + base.pathname.replace(/\/$/, "");
  return (path, request) => httpRequest(who, new URL(prefix + path), { ...request, ca });
}

/** The body as a JSON object; empty when it is none, as a proxy's error page is not. */
export function jsonOf<T>({ body }: HttpAnswer): Partial<T> {
  try {
    const value: unknown = JSON.parse(body.toString());
    return typeof value === "object" && value !== null ? value : {};
  } catch {
    return {};
  }
}

/** An error for an unwanted status. `secrets` are struck from the server's words, should it echo them. */
export function statusError(who: string, answer: HttpAnswer, words: string, secrets: readonly string[] = []): PkiError {
  const { status } = answer;
  const said = quoteAnswer(words || answer.body.toString(), secrets);
  if (status < 500 && status !== 408 && status !== 412 && status !== 429) {
    return new PkiError("ISSUER_REFUSED", `${who} refused (HTTP ${status}): ${said}`);
  }
  const details = { retryAfterMs: retryAfterOf(answer) };
  return new PkiError("ISSUER_UNAVAILABLE", `${who} is unavailable (HTTP ${status}): ${said}`, details);
}

/** In milliseconds; undefined when the header is absent or its time has passed. */
export function retryAfterOf({ headers }: Pick<HttpAnswer, "headers">): number | undefined {
  const value = headers["retry-after"] ?? "";
  const wait = /^\d+$/.test(value) ? Number(value) * 1000 : Date.parse(value) - Date.now();
  return wait > 0 ? wait : undefined;
}

export function quoteAnswer(words: string, secrets: readonly (string | undefined)[] = []): string {
  const safe = secrets.reduce<string>((text, secret) => (secret ? text.replaceAll(secret, "[secret]") : text), words);
  return quote(safe.replace(/\s+/g, " ").trim(), MAX_QUOTED_ANSWER);
}

/** The certificates in those fields of an answer that hold any. */
export function certificatesIn(who: string, ...fields: unknown[]): ReturnType<typeof readCertificates> {
  try {
    return readCertificates(fields.filter((field) => typeof field === "string").join("\n"));
  } catch (error) {
    throw new PkiError("ISSUER_BAD_ANSWER", `${who} sent no usable certificate: ${messageOf(error)}`);
  }
}

/** A token as people save one: with a line break after it, a byte-order mark, or in UTF-16. */
export function readToken(what: string, content: FileContent): string {
  const text = typeof content === "string" ? content : Buffer.from(content).toString("latin1");
  const token = text
    .replaceAll("\0", "")
    .replace(/^(\ufeff|\u00ef\u00bb\u00bf|\u00ff\u00fe|\u00fe\u00ff)/, "")
    .trim();
  if (/^[!-~]+$/.test(token)) return token;
  throw new PkiError("ISSUER_MISCONFIGURED", `${what} is empty, or is not one word of ASCII`);
}
