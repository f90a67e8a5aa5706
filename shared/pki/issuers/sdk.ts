// The cloud SDKs are optional packages, loaded on first use.
import { messageOf } from "../../log.ts";
import { PkiError } from "../errors.ts";
import { quoteAnswer } from "./http.ts";

export async function loadSdk<T>(packageName: string, load: () => Promise<T>): Promise<T> {
  try {
    return await load();
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ERR_MODULE_NOT_FOUND") throw error;
    throw new PkiError("ISSUER_MISCONFIGURED", `this issuer needs an optional package: npm install ${packageName}`);
  }
}

/** Keeps only the words of an SDK's error, whose other fields hold the request and its credentials. */
export function sdkError(
  who: string,
  error: unknown,
  refused: boolean,
  secrets: (string | undefined)[] = [],
): PkiError {
  if (error instanceof PkiError) return error;
  const kind = error instanceof Error && error.name !== "Error" ? `${error.name}: ` : "";
  const said = quoteAnswer(kind + messageOf(error), secrets);
  if (refused) return new PkiError("ISSUER_REFUSED", `${who} refused: ${said}`);
  return new PkiError("ISSUER_UNAVAILABLE", `${who} is unavailable: ${said}`);
}

/** Runs `make` once, or again after it has failed. */
export function once<T>(make: () => Promise<T>): () => Promise<T> {
  let made: Promise<T> | undefined;
  return () => {
    made ??= make().catch((error: unknown) => {
      made = undefined;
      throw error;
    });
    return made;
  };
}
