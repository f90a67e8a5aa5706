import { readFile } from "node:fs/promises";
import { resolve } from "node:path";
import { type Logger, messageOf } from "../../log.ts";
import { describeCertificate } from "../certificate.ts";
import { formatTime, PkiError } from "../errors.ts";
import { type KeyPair, readKeyPair } from "../keys.ts";
import { chainEnd } from "../renewal.ts";
import type { CertificateCache } from "./cache.ts";
import { CertificateHooks, forEngine } from "./hooks.ts";
import { shortHash } from "./hosts.ts";
import { isInDate } from "./obtain.ts";
import { loadStored, saveStored } from "./stored.ts";

export interface CertificateFilesOptions {
  /** Paths. They may be one file. */
  cert: string;
  key: string;
  /** Keeps each good pair and the one before it, so that even a start with bad files has something to serve. */
  backup?: CertificateCache | undefined;
  log?: Logger | undefined;
}

/** Reading sees what watching misses: swapped links, as in a mounted Secret, and network file systems. */
const POLL_MS = 1000;

/** A certificate that something else renews. It follows the files, and keeps the old pair while the new is bad. */
export class CertificateFiles extends CertificateHooks {
  static async open(options: CertificateFilesOptions): Promise<CertificateFiles> {
    const files = new CertificateFiles(options);
    await files.#load().catch((error: unknown) => files.#restore(error));
    files.#timer = setInterval(() => void files.reload(), POLL_MS).unref();
    return files;
  }

  readonly #options: CertificateFilesOptions;
  readonly #backupName: string;
  #pair: KeyPair | undefined;
  #content: Buffer | undefined;
  #complaint: string | undefined;
  #loading: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;

  private constructor(options: CertificateFilesOptions) {
    super();
    this.#options = options;
    this.#backupName = `_files-${shortHash(resolve(options.cert))}`;
  }

  async get(): Promise<KeyPair> {
    return this.#pair!;
  }

  async getClient(): Promise<KeyPair> {
    return this.get();
  }

  async reload(): Promise<void> {
    // A load that is under way may have read the files already.
    await this.#loading;
    this.#loading ??= this.#load()
      .catch((error: unknown) => this.#complain("keeping the old certificate", error))
      .finally(() => {
        this.#loading = undefined;
      });
    await this.#loading;
  }

  async close(): Promise<void> {
    clearInterval(this.#timer);
    await this.#loading;
  }

  async #load(): Promise<void> {
    const { cert, key, backup, log } = this.#options;
    const files = await Promise.all([readFile(cert), readFile(key)]);
    const content = Buffer.concat(files);
    if (this.#content?.equals(content)) {
      this.#complaint = undefined;
      return;
    }
    const pair = checked(readKeyPair(...files));
    [this.#pair, this.#content, this.#complaint] = [pair, content, undefined];
    log?.info("loaded a certificate", { file: cert, notAfter: formatTime(chainEnd(pair.chain)) });
    if (!backup) return;
    await saveStored(backup, this.#backupName, { ...pair, obtainedAt: pair.chain[0]!.notBefore }).catch((error) => {
      log?.warn("could not back up the certificate", { file: cert, error: messageOf(error) });
    });
  }

  async #restore(error: unknown): Promise<void> {
    const { cert, key, backup } = this.#options;
    const pair = backup && (await loadStored(backup, this.#backupName).catch(() => undefined));
    if (!pair || !isInDate(pair, Date.now())) {
      const code = error instanceof PkiError ? error.code : "NO_CERTIFICATE";
      throw new PkiError(code, `cannot use ${cert} with ${key}: ${messageOf(error)}`);
    }
    this.#pair = pair;
    this.#complain("serving the backup", error);
  }

  #complain(outcome: string, error: unknown): void {
    if (this.#complaint === messageOf(error)) return;
    this.#complaint = messageOf(error);
    const { cert: file, log } = this.#options;
    log?.error(`the certificate files are bad; ${outcome}`, { file, error: this.#complaint });
  }
}

function checked(pair: KeyPair): KeyPair {
  const leaf = pair.chain[0]!;
  if (!isInDate(pair, Date.now())) {
    const code = chainEnd(pair.chain) <= Date.now() ? "CERTIFICATE_EXPIRED" : "CERTIFICATE_NOT_YET_VALID";
    const window = `${formatTime(leaf.notBefore)} to ${formatTime(chainEnd(pair.chain))}`;
    throw new PkiError(code, `${describeCertificate(leaf)} is valid only from ${window}`);
  }
  // A key that cannot be imported must fail here, not in every handshake.
  forEngine(pair);
  return pair;
}
