import { EMPTY } from "../../crypto/bytes.ts";
import { fromLatin1, toLatin1 } from "../../pki/latin1.ts";
import { TlsError } from "../errors.ts";
import { type Flow, type HandshakeContext, randomOf, timeOf } from "../handshake/context.ts";
import type { HandshakeKeys } from "../handshake/keys.ts";
import { type PeerPolicy, presentedBy, recheckPeer } from "../handshake/peer.ts";
import { Kdf, KeySchedule } from "../key-schedule.ts";
import type { PresentedChain } from "../messages/certificate.ts";
import type { ClientHello } from "../messages/client-hello.ts";
import { encode, message, Reader, u16, u32, vector } from "../messages/wire.ts";
import { MessageType, PSK_DHE_KE, SUITES, type Suite } from "../registry.ts";
import type { Peer, ServerOptions } from "../types.ts";
import { MAX_SESSION_AGE_MS, MAX_TICKET_LENGTH } from "./limits.ts";

/** What a ticket holds. */
export interface SessionState {
  suite: number;
  /** Seconds since the epoch, at the last full handshake. */
  authenticatedAt: number;
  secret: Uint8Array;
  serverName: string;
  client: PresentedChain;
}

const STATE_VERSION = 1;
/** Each ticket tried costs a decryption. */
const MAX_TICKETS_TRIED = 5;
const NOBODY: PresentedChain = { chain: [], ocspStaple: undefined, scts: [] };

export function encodeSessionState({ suite, authenticatedAt, secret, serverName, client }: SessionState): Uint8Array {
  const [chain, scts] = [client.chain, client.scts].map((list) => vector(3, ...list.map((item) => vector(3, item))));
  const names = vector(1, fromLatin1(serverName));
  const staple = vector(3, client.ocspStaple ?? []);
  return encode([STATE_VERSION, u16(suite), u32(authenticatedAt), vector(1, secret), names, chain!, scts!, staple]);
}

function decodeSessionState(bytes: Uint8Array): SessionState | undefined {
  if (bytes[0] !== STATE_VERSION) return undefined;
  return Reader.whole(bytes.subarray(1), "ticket", (state) => {
    const head = { suite: state.uint(2), authenticatedAt: state.uint(4), secret: state.vector(1) };
    const serverName = toLatin1(state.vector(1));
    const chain = state.list(3, 0, (item) => item.vector(3));
    const scts = state.list(3, 0, (item) => new Uint8Array(item.vector(3)));
    const staple = state.vector(3);
    const ocspStaple = staple.length > 0 ? new Uint8Array(staple) : undefined;
    return { ...head, serverName, client: { chain, scts, ocspStaple } };
  });
}

export interface Resumed {
  /** Which of the client's tickets it was. */
  index: number;
  schedule: KeySchedule;
  authenticatedAt: number;
  peer: Peer | undefined;
}

/** Takes the first ticket that is ours, is current, and names a client that a full handshake would admit today. */
export function* resumeSession(
  context: HandshakeContext,
  options: ServerOptions,
  policy: PeerPolicy,
  hello: ClientHello,
  suite: Suite,
): Flow<Resumed | undefined> {
  const { psk } = hello;
  if (!options.tickets || !psk || !hello.pskModes?.includes(PSK_DHE_KE)) return undefined;
  const now = timeOf(options);
  for (const [index, ticket] of psk.tickets.slice(0, MAX_TICKETS_TRIED).entries()) {
    const opened = options.tickets.open(ticket, now);
    const state = opened && decodeSessionState(opened);
    if (!state) continue;
    context.secrets.push(state.secret);
    if (!fits(state, options, hello, suite, now)) continue;

    const kdf = Kdf.of(options.provider, suite.hash);
    const schedule = new KeySchedule(kdf, context.secrets, state.secret);
    const bindersLength = psk.binders.reduce((sum, binder) => sum + 1 + binder.length, 2);
    const expected = schedule.binder(context.transcript.hashForBinder(kdf, bindersLength));
    if (!options.provider.equal(expected, psk.binders[index]!)) {
      throw new TlsError("bad_proof", "the client's binder is wrong: it does not hold the secret of its ticket");
    }
    const isAnonymous = state.client.chain.length === 0;
    const peer = isAnonymous ? undefined : yield* recheckPeer(policy, state.client);
    if (peer || isAnonymous) return { index, schedule, authenticatedAt: state.authenticatedAt, peer };
  }
  return undefined;
}

function fits(state: SessionState, options: ServerOptions, hello: ClientHello, suite: Suite, now: number): boolean {
  const { clientAuth = "none" } = options;
  return (
    now - state.authenticatedAt * 1000 < MAX_SESSION_AGE_MS &&
    SUITES.find(({ id }) => id === state.suite)?.hash === suite.hash &&
    state.serverName === (hello.serverName ?? "") &&
    (state.client.chain.length > 0 ? clientAuth !== "none" : !clientAuth.startsWith("require"))
  );
}

export function sendTicket(
  context: HandshakeContext,
  options: ServerOptions,
  keys: HandshakeKeys,
  session: { hello: ClientHello; suite: Suite; peer: Peer | undefined; authenticatedAt: number | undefined },
): void {
  const { hello, suite, peer } = session;
  if (!options.tickets || !hello.pskModes?.includes(PSK_DHE_KE)) return;
  const now = timeOf(options);
  const seconds = Math.floor(now / 1000);
  const { authenticatedAt = seconds } = session;
  const resumptionSecret = keys.resumptionSecret();
  // A connection gets one ticket, so its nonce may be empty.
  const secret = keys.kdf.expand(resumptionSecret, "resumption", EMPTY);
  const client = peer ? presentedBy(peer) : NOBODY;
  const state = encodeSessionState({
    suite: suite.id,
    authenticatedAt,
    secret,
    serverName: hello.serverName ?? "",
    client,
  });
  context.secrets.push(resumptionSecret, secret, state);
  const ticket = options.tickets.seal(state, now);
  const lifetime = MAX_SESSION_AGE_MS / 1000 - Math.max(0, seconds - authenticatedAt);
  if (ticket.length > MAX_TICKET_LENGTH || lifetime <= 0) return;
  const ageAdd = randomOf(options, 4);
  context.send(message(MessageType.NewSessionTicket, u32(lifetime), ageAdd, vector(1), vector(2, ticket), vector(2)));
}
