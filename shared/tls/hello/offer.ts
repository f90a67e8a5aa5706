import { EMPTY } from "../../crypto/bytes.ts";
import type { Random } from "../../crypto/provider.ts";
import { canonicalIp } from "../../pki/ip.ts";
import { fromLatin1 } from "../../pki/latin1.ts";
import { randomOf } from "../handshake/context.ts";
import { KeyShares } from "../handshake/key-shares.ts";
import { extension, protocolList } from "../messages/extensions.ts";
import {
  codeList,
  encode,
  MESSAGE_HEADER_LENGTH,
  message,
  sizeOf,
  u16,
  u32,
  vector,
  type Wire,
} from "../messages/wire.ts";
import { Extension, GROUPS, type Group, MessageType, TLS_1_2 } from "../registry.ts";
import type { ClientOptions } from "../types.ts";
import { GREASE, type HelloExtension, type HelloSpec, isGrease } from "./spec.ts";

/** Each kind of list gets its own GREASE value; groups and key shares must agree. */
const GREASE_SLOTS = { suite: 0, group: 1, version: 2, scheme: 3, extension: 4 } as const;
const EXTENSION_HEADER_LENGTH = 4;

export interface PskOffer {
  ticket: Uint8Array;
  obfuscatedAge: number;
  binderLength: number;
}

/** A spec made concrete for one connection. What was drawn at random stays the same in a second hello. */
export class Offer {
  readonly random: Uint8Array;
  readonly sessionId: Uint8Array;
  readonly suites: readonly number[];
  readonly groups: readonly number[];
  readonly schemes: readonly number[];
  readonly alpn: readonly string[];
  /** The extensions of the latest hello. GREASE is left out, since a server must never answer it. */
  readonly sent = new Set<number>();
  shares: KeyShares;
  readonly #options: ClientOptions;
  #extensions: HelloExtension[];
  #greaseSeed: Uint8Array | undefined;
  #cookie: Uint8Array | undefined;

  constructor(options: ClientOptions, spec: HelloSpec) {
    const random: Random = (length) => randomOf(options, length);
    this.#options = options;
    this.suites = spec.suites;
    this.groups = find(spec, "supported_groups")?.groups ?? [];
    this.schemes = find(spec, "signature_algorithms")?.schemes ?? [];
    const alpn = find(spec, "alpn");
    this.alpn = alpn ? (options.alpn ?? alpn.protocols ?? []) : [];
    const shared = find(spec, "key_share")?.groups ?? [];
    this.shares = new KeyShares(
      options,
      GROUPS.filter(({ id }) => shared.includes(id)),
    );
    this.random = random(32);
    this.sessionId = spec.compatibilityMode === false ? EMPTY : random(32);
    const ordered = spec.shuffle ? shuffleMovable(spec.extensions, random) : spec.extensions;
    this.#extensions = ordered.map((each) => (each.type === "ech_grease" ? fakeEch(each.payloadLength, random) : each));
  }

  /** Changes what a HelloRetryRequest asks to have changed, and nothing else (RFC 8446 §4.1.2). */
  retry(group: Group | undefined, cookie: Uint8Array | undefined): void {
    this.#cookie = cookie;
    if (group) this.shares = new KeyShares(this.#options, [group]);
    this.#extensions = this.#extensions
      .filter(({ type }) => type !== Extension.early_data)
      .map((each) => (group && each.type === "key_share" ? { type: "key_share", groups: [group.id] } : each));
    if (!this.#extensions.some(({ type }) => type === "cookie")) this.#extensions.push({ type: "cookie" });
  }

  /** With a ticket, the message ends in a binder of zeros for the caller to fill in. */
  encode(psk: PskOffer | undefined): Uint8Array {
    this.sent.clear();
    let greaseCount = 0;
    const extensions = this.#extensions.map((each): Wire => {
      if (each.type === "grease") return extension(this.#grease("extension", greaseCount++), each.data ?? []);
      const data = this.#dataOf(each);
      const type = typeof each.type === "number" ? each.type : Extension[each.type as keyof typeof Extension];
      if (data) this.sent.add(type);
      return data ? extension(type, data) : [];
    });
    if (psk) {
      this.sent.add(Extension.pre_shared_key);
      const identities = vector(2, vector(2, psk.ticket), u32(psk.obfuscatedAge));
      const binders = vector(2, vector(1, new Uint8Array(psk.binderLength)));
      extensions.push(extension(Extension.pre_shared_key, identities, binders));
    }
    const suites = codeList(2, this.#greased("suite", this.suites));
    const head = [u16(TLS_1_2), this.random, vector(1, this.sessionId), suites, vector(1, 0)];
    for (const [index, each] of this.#extensions.entries()) {
      if (each.type !== "padding") continue;
      extensions[index] = padding(MESSAGE_HEADER_LENGTH + sizeOf([head, vector(2, extensions)]), each.to);
    }
    return message(MessageType.ClientHello, head, vector(2, extensions));
  }

  /** Undefined leaves the extension out. */
  #dataOf(each: HelloExtension): Wire | undefined {
    switch (each.type) {
      case "server_name": {
        const name = sniOf(this.#options.serverName);
        return name === undefined ? undefined : vector(2, 0, vector(2, fromLatin1(name)));
      }
      case "alpn":
        return this.alpn.length > 0 ? protocolList(this.alpn) : undefined;
      case "supported_groups":
        return codeList(2, this.#greased("group", each.groups));
      case "supported_versions":
        return codeList(1, this.#greased("version", each.versions));
      case "signature_algorithms":
        return codeList(2, this.#greased("scheme", each.schemes));
      case "key_share":
        return vector(2, ...this.#greased("group", each.groups).map((id) => this.#keyShare(id)));
      case "cookie":
        return this.#cookie && vector(2, this.#cookie);
      default:
        return "data" in each ? each.data : undefined;
    }
  }

  #keyShare(id: number): Wire {
    const group = GROUPS.find((known) => known.id === id);
    return [u16(id), vector(2, group ? this.shares.publicKey(group) : 0)];
  }

  #greased(slot: keyof typeof GREASE_SLOTS, codes: readonly number[]): number[] {
    let count = 0;
    return codes.map((code) => (isGrease(code) ? this.#grease(slot, count++) : code));
  }

  #grease(slot: keyof typeof GREASE_SLOTS, nth: number): number {
    this.#greaseSeed ??= randomOf(this.#options, Object.keys(GREASE_SLOTS).length);
    return GREASE + 0x1010 * ((this.#greaseSeed[GREASE_SLOTS[slot]]! + nth) % 16);
  }
}

export function find<Type extends HelloExtension["type"]>(
  spec: HelloSpec,
  type: Type,
): Extract<HelloExtension, { type: Type }> | undefined {
  return spec.extensions.find((each): each is Extract<HelloExtension, { type: Type }> => each.type === type);
}

/** RFC 6066 §3: no address, and no trailing dot. */
export function sniOf(serverName: string | undefined): string | undefined {
  if (!serverName) return undefined;
  if (/:|\d$/.test(serverName) && canonicalIp(serverName.replace(/^\[(.*)\]$/, "$1"))) return undefined;
  return serverName.replace(/\.$/, "").toLowerCase();
}

function padding(length: number, to: number | undefined): Wire {
  // Some middleboxes hang on a hello of 256 to 511 bytes, and some servers on a last extension that is empty.
  if (to === undefined ? length < 256 || length >= 512 : length + EXTENSION_HEADER_LENGTH > to) return [];
  const size = (to ?? 512) - length - EXTENSION_HEADER_LENGTH;
  return extension(Extension.padding, new Uint8Array(to === undefined ? Math.max(size, 1) : size));
}

export function shuffle<T>(items: readonly T[], random: Random): T[] {
  const draws = new DataView(new Uint8Array(random(4 * items.length)).buffer);
  return items
    .map((item, index) => ({ item, rank: draws.getUint32(4 * index) }))
    .sort((a, b) => a.rank - b.rank)
    .map(({ item }) => item);
}

function shuffleMovable(extensions: readonly HelloExtension[], random: Random): HelloExtension[] {
  const isFixed = ({ type }: HelloExtension): boolean => type === "grease" || type === "padding";
  const movable = shuffle(
    extensions.filter((each) => !isFixed(each)),
    random,
  );
  return extensions.map((each) => (isFixed(each) ? each : movable.pop()!));
}

/** An outer ECH with HKDF-SHA256 and AES-128-GCM. Chrome picks one of four payload lengths. */
function fakeEch(payloadLength: number | undefined, random: Random): HelloExtension {
  const [configId, choice] = random(2);
  const key = random(32);
  // The top bit of a real X25519 key is clear.
  key[31]! &= 0x7f;
  const payload = random(payloadLength ?? 144 + 32 * (choice! % 4));
  const data = encode([0, u16(1), u16(1), configId!, vector(2, key), vector(2, payload)]);
  return { type: Extension.encrypted_client_hello, data };
}
