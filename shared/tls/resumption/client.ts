import { sameBytes } from "../../crypto/bytes.ts";
import { HASH_LENGTHS } from "../../crypto/provider.ts";
import { type Flow, timeOf } from "../handshake/context.ts";
import { type PeerPolicy, presentedBy, recheckPeer } from "../handshake/peer.ts";
import type { PskOffer } from "../hello/offer.ts";
import type { HelloSpec } from "../hello/spec.ts";
import type { Kdf } from "../key-schedule.ts";
import { checkExtensions, readExtensions } from "../messages/extensions.ts";
import { readBody } from "../messages/wire.ts";
import { Extension, SUITES, type Suite } from "../registry.ts";
import type { ClientOptions, ConnectionState, Peer, Session } from "../types.ts";
import { MAX_SESSION_AGE_MS, MAX_TICKET_LENGTH } from "./limits.ts";

export interface Resumable {
  session: Session;
  suite: Suite;
  /** As verified just now. */
  peer: Peer;
}

function sessionKeyOf(options: ClientOptions): string {
  return options.sessionKey ?? options.serverName ?? "";
}

function leavesOf({ certificates = [] }: ClientOptions): Uint8Array[] {
  return certificates.map(({ chain }) => chain[0]!.der);
}

/** A stored session, if everything that a full handshake would check still holds. */
export function* findSession(options: ClientOptions, spec: HelloSpec, policy: PeerPolicy): Flow<Resumable | undefined> {
  if (!spec.extensions.some(({ type }) => type === Extension.psk_key_exchange_modes)) return undefined;
  const session = options.sessions?.take(sessionKeyOf(options));
  if (!session || session.serverName !== options.serverName || timeOf(options) >= session.expiresAt) return undefined;

  const leaves = leavesOf(options);
  const { localCertificates } = session;
  if (leaves.length !== localCertificates.length) return undefined;
  if (!leaves.every((leaf, index) => sameBytes(leaf, localCertificates[index]!))) return undefined;

  const suite = SUITES.find(({ name }) => name === session.suite);
  if (!suite || !SUITES.some(({ id, hash }) => hash === suite.hash && spec.suites.includes(id))) return undefined;
  const peer = yield* recheckPeer(policy, presentedBy(session.peer));
  return peer && { session, suite, peer };
}

export function pskOfferOf({ session, suite }: Resumable, now: number): PskOffer {
  const obfuscatedAge = (Math.max(0, now - session.receivedAt) + session.ageAdd) >>> 0;
  return { ticket: session.ticket, obfuscatedAge, binderLength: HASH_LENGTHS[suite.hash] };
}

/** Turns a server's NewSessionTicket messages into sessions (RFC 8446 §4.6.1). */
export class TicketReceiver {
  readonly #options: ClientOptions;
  readonly #state: ConnectionState;
  readonly #kdf: Kdf;
  readonly #secret: Uint8Array | undefined;

  /** Without a secret, tickets are checked and dropped. */
  constructor(options: ClientOptions, state: ConnectionState, kdf: Kdf, secret: Uint8Array | undefined) {
    this.#options = options;
    this.#state = state;
    this.#kdf = kdf;
    this.#secret = secret;
  }

  receive(raw: Uint8Array): void {
    const { lifetimeMs, ageAdd, nonce, ticket, extensions } = readBody(raw, "NewSessionTicket", (body) => ({
      lifetimeMs: body.uint(4) * 1000,
      ageAdd: body.uint(4),
      nonce: body.vector(1),
      ticket: body.vector(2, 1),
      extensions: readExtensions(body),
    }));
    checkExtensions(extensions, "NewSessionTicket");
    if (!this.#secret || lifetimeMs === 0 || ticket.length > MAX_TICKET_LENGTH) return;
    const options = this.#options;
    const receivedAt = timeOf(options);
    options.sessions?.put(sessionKeyOf(options), {
      ticket: new Uint8Array(ticket),
      secret: this.#kdf.expand(this.#secret, "resumption", nonce),
      suite: this.#state.suite,
      serverName: options.serverName,
      receivedAt,
      expiresAt: receivedAt + Math.min(lifetimeMs, MAX_SESSION_AGE_MS),
      ageAdd,
      peer: this.#state.peer!,
      localCertificates: leavesOf(options),
    });
  }

  destroy(): void {
    this.#secret?.fill(0);
  }
}
