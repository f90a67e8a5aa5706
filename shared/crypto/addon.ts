import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";

/** See the C files in addon/. Every function throws a RangeError for an argument that is out of range. */
export interface Addon {
  createKey(cipher: number, key: Uint8Array, iv: Uint8Array): number;
  destroyKey(key: number): void;
  liveKeys(): number;
  seal(key: number, buffer: Uint8Array, header: number, start: number, end: number, sequence: number): void;
  open(key: number, buffer: Uint8Array, header: number, start: number, end: number, sequence: number): boolean;
  hmac(hash: number, buffer: Uint8Array, keyEnd: number, dataEnd: number): void;
  createShare(kind: number, publicKey: Uint8Array): number;
  finishShare(key: number, answer: Uint8Array, secret: Uint8Array): boolean;
  encapsulate(publicKey: Uint8Array, ciphertext: Uint8Array, secret: Uint8Array): boolean;
  originalDestination(fd: number): Destination | undefined;
  releaseFreeMemory(): void;
}

export interface Destination {
  address: string;
  port: number;
}

function load(): Addon | Error {
  // This file runs from shared/crypto in tests and from dist/shared/crypto once built.
  const built = `${import.meta.url.endsWith(".ts") ? "../.." : "../../.."}/build/postern.node`;
  const path = process.env.POSTERN_ADDON ?? fileURLToPath(new URL(built, import.meta.url));
  if (!existsSync(path)) return new Error(`${path} has not been built`);
  try {
    const module = { exports: {} };
    process.dlopen(module, path);
    return "releaseFreeMemory" in module.exports
      ? (module.exports as Addon)
      : new Error(`${path} is out of date; run make build`);
  } catch (error) {
    return error as Error;
  }
}

/** The C addon, or why it cannot be used. */
export const addon: Addon | Error = load();

/** For code that runs only if the addon loaded. */
export const loadedAddon = addon as Addon;

/** Frees the keys of objects that were dropped without being destroyed. */
export const forgottenKeys = new FinalizationRegistry<number>((key) => loadedAddon.destroyKey(key));

/** Where a connection was going before iptables redirected it; undefined when the kernel has no record of it. */
export function originalDestination(fd: number): Destination | undefined {
  if (addon instanceof Error) throw new Error(`redirected traffic needs the native addon: ${addon.message}`);
  return addon.originalDestination(fd);
}
