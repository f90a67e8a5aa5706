import { concat } from "../../crypto/bytes.ts";
import type { KeyExchangeName, KeyShare } from "../../crypto/provider.ts";
import { violation } from "../errors.ts";
import type { Group, GroupPart } from "../registry.ts";
import type { CommonOptions } from "../types.ts";

/** A client's shares. X25519MLKEM768 and X25519 use one X25519 key between them, so offering both costs nothing. */
export class KeyShares {
  readonly groups: readonly Group[];
  readonly #parts = new Map<KeyExchangeName, KeyShare>();

  constructor({ provider, random }: CommonOptions, groups: readonly Group[]) {
    this.groups = groups;
    for (const { name } of groups.flatMap(({ parts }) => parts)) {
      if (!this.#parts.has(name)) this.#parts.set(name, provider.keyExchange(name).offer(random));
    }
  }

  publicKey(group: Group): Uint8Array[] {
    return group.parts.map(({ name }) => this.#parts.get(name)!.publicKey);
  }

  finish(group: Group, answer: Uint8Array): Uint8Array {
    return joinSecrets(
      eachPart(group, answer, "answerLength", ({ name }, part) => this.#parts.get(name)!.finish(part)),
    );
  }
}

export function answerKeyShare(
  { provider, random }: CommonOptions,
  group: Group,
  offer: Uint8Array,
): { answer: Uint8Array[]; secret: Uint8Array } {
  const parts = eachPart(group, offer, "offerLength", ({ name }, part) =>
    provider.keyExchange(name).answer(part, random),
  );
  return { answer: parts.map(({ answer }) => answer), secret: joinSecrets(parts.map(({ secret }) => secret)) };
}

function eachPart<T>(
  group: Group,
  share: Uint8Array,
  size: "offerLength" | "answerLength",
  use: (part: GroupPart, bytes: Uint8Array) => T,
): T[] {
  const length = group.parts.reduce((sum, part) => sum + part[size], 0);
  if (share.length !== length) {
    throw violation("illegal_parameter", `the peer's ${group.name} key share has ${share.length} bytes, not ${length}`);
  }
  let at = 0;
  return group.parts.map((part) => {
    at += part[size];
    try {
      return use(part, share.subarray(at - part[size], at));
    } catch {
      throw violation("illegal_parameter", `the peer's ${group.name} key share is invalid`);
    }
  });
}

function joinSecrets(parts: Uint8Array[]): Uint8Array {
  const secret = concat(...parts);
  for (const part of parts) part.fill(0);
  return secret;
}
