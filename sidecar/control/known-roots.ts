// The roots by which the sidecar knows its controller.
import { readFileSync, renameSync, writeFileSync } from "node:fs";
import { type Logger, messageOf } from "../../shared/log.ts";
import type { SidecarBootstrap } from "../../shared/protocol/bootstrap.ts";
import type { Trust } from "../../shared/protocol/messages.ts";
import { epochOfTrustFile, formatTrustFile } from "../../shared/protocol/trust-file.ts";

type Files = Pick<SidecarBootstrap, "trustFile" | "trustCacheFile">;

/**
 * A mounted trust file lags behind the stream, and a sidecar that has been cut off lags behind the file. Only the
 * newest copy counts, so that a root that was dropped cannot come back through an older one.
 */
export class KnownRoots {
  readonly #files: Files;
  readonly #log: Logger;
  #remembered = "";

  constructor(files: Files, log: Logger) {
    this.#files = files;
    this.#log = log;
  }

  /** PEM. */
  newest(): string {
    const { trustFile, trustCacheFile } = this.#files;
    const copies = [this.#remembered, readIfThere(trustCacheFile), readIfThere(trustFile)].filter((text) => text);
    const [newest] = copies.sort((a, b) => epochOfTrustFile(b) - epochOfTrustFile(a));
    if (!newest) throw new Error(`the trust file ${trustFile} is missing or empty`);
    return newest;
  }

  /** Call it before acknowledging the roots, so that a restart cannot take the acknowledgement back. */
  remember(trust: Trust): void {
    const text = formatTrustFile(trust);
    const { trustCacheFile } = this.#files;
    if (text === this.#remembered) return;
    this.#remembered = text;
    if (!trustCacheFile) return;
    try {
      writeFileSync(`${trustCacheFile}.new`, text);
      renameSync(`${trustCacheFile}.new`, trustCacheFile);
    } catch (error) {
      this.#log.warn("cannot save the roots; a restart will wait for the trust file", { error: messageOf(error) });
    }
  }
}

function readIfThere(path: string | undefined): string {
  try {
    return path ? readFileSync(path, "utf8") : "";
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ENOENT") return "";
    throw error;
  }
}
