import { sameBytes } from "../../crypto/bytes.ts";
import { checkHost, checkSpiffeId } from "../../pki/names.ts";
import { supportsCertificate } from "../certificates.ts";
import { TlsError, violation } from "../errors.ts";
import { UNSUPPORTED_EXTENSIONS } from "../hello/check.ts";
import { defaultSpec } from "../hello/default.ts";
import { Offer, sniOf } from "../hello/offer.ts";
import { Kdf, KeySchedule } from "../key-schedule.ts";
import {
  type CertificateRequest,
  encodeCertificate,
  parseCertificateMessage,
  parseCertificateRequest,
} from "../messages/certificate.ts";
import { readKeyShare } from "../messages/client-hello.ts";
import { checkExtensions, readExtension, readExtensions, readProtocols } from "../messages/extensions.ts";
import { parseServerHello, type ServerHello } from "../messages/server-hello.ts";
import { readBody } from "../messages/wire.ts";
import { MAX_PLAINTEXT } from "../records/format.ts";
import { describe, GROUPS, type Group, MessageType, SUITES, type Suite } from "../registry.ts";
import { findSession, pskOfferOf, type Resumable, TicketReceiver } from "../resumption/client.ts";
import type { CertifiedKey, ClientOptions, ConnectionState, Peer } from "../types.ts";
import { authenticatePeer, proveIdentity } from "./authentication.ts";
import { type Established, type Flow, type HandshakeContext, timeOf, wait } from "./context.ts";
import { HandshakeKeys } from "./keys.ts";
import { askHook, type PeerPolicy } from "./peer.ts";

/** The record version of a first ClientHello, for old middleboxes (RFC 8446 §5.1). */
const TLS_1_0 = 0x0301;
/** RFC 8449 §4. */
const MIN_RECORD_SIZE_LIMIT = 64;

export function* clientHandshake(context: HandshakeContext, options: ClientOptions): Flow<Established> {
  const policy = serverPolicy(options);
  const spec = options.hello ?? defaultSpec(options);
  const stored = yield* findSession(options, spec, policy);
  const offer = new Offer(options, spec);
  const { keys, suite, group, retried, resumed } = yield* exchangeHellos(context, options, offer, stored);
  const alpn = yield* readEncryptedExtensions(context, offer);
  const { peer, request } = resumed
    ? { peer: resumed.peer, request: undefined }
    : yield* authenticateServer(context, keys, policy, offer);
  yield* keys.readFinished();

  const certified = request && (yield* chooseCertificate(options, request));
  const state: ConnectionState = {
    suite: suite.name,
    group: group.name,
    alpn,
    offeredAlpn: offer.alpn,
    serverName: sniOf(options.serverName),
    resumed: resumed !== undefined,
    retried,
    peer,
    localCertificate: certified?.chain[0],
  };
  yield* askHook(() => options.verifyConnection?.(state), "rejected", peer);
  if (request && certified) yield* proveIdentity(context, keys, "client", certified, request);
  else if (request) context.send(encodeCertificate(undefined, request.extensions));
  keys.sendFinished();
  context.endFlight();

  const tickets = new TicketReceiver(options, state, keys.kdf, options.sessions && keys.resumptionSecret());
  return { state, options, kdf: keys.kdf, exporterSecret: keys.exporterSecret(), tickets };
}

function serverPolicy(options: ClientOptions): PeerPolicy {
  const { identity } = options;
  const verifyChain = options.insecureSkipVerify !== true;
  return {
    options,
    usage: "server",
    verifyChain,
    checkIdentity(peer) {
      if (typeof identity === "function") return identity(peer);
      if (identity) checkSpiffeId(peer.leaf, identity.spiffeIds);
      else if (verifyChain) checkHost(peer.leaf, options.serverName!);
    },
  };
}

interface Agreed {
  keys: HandshakeKeys;
  suite: Suite;
  group: Group;
  retried: boolean;
  resumed: Resumable | undefined;
}

function* exchangeHellos(
  context: HandshakeContext,
  options: ClientOptions,
  offer: Offer,
  stored: Resumable | undefined,
): Flow<Agreed> {
  let offered = stored;
  let pskSchedule = sendHello(context, options, offer, offered);
  context.endFlight(TLS_1_0);
  let { hello, suite } = yield* readServerHello(context, offer);
  const kdf = Kdf.of(options.provider, suite.hash);
  const retried = hello.isRetry;
  // RFC 8446 §D.4: once, before our second flight.
  if (offer.sessionId.length > 0) context.sendChangeCipherSpec();
  if (retried) {
    context.expectNothingMore();
    applyRetry(offer, hello);
    context.transcript.collapseFirstHello(kdf);
    if (offered?.suite.hash !== suite.hash) offered = undefined;
    pskSchedule = sendHello(context, options, offer, offered);
    context.endFlight();
    const second = yield* readServerHello(context, offer);
    // RFC 8446 §4.1.4: one retry at most, so a server cannot keep us looping.
    if (second.hello.isRetry) throw violation("unexpected_message", "the server sent a second HelloRetryRequest");
    if (second.suite !== suite) throw violation("illegal_parameter", "the server changed its suite after the retry");
    hello = second.hello;
  }

  const selected = readExtension(hello.extensions, "pre_shared_key", (data) => data.uint(2));
  if (selected !== undefined && (selected !== 0 || offered?.suite.hash !== suite.hash)) {
    throw violation(
      "illegal_parameter",
      "the server chose a ticket that was not offered, or a suite that does not fit it",
    );
  }
  const resumed = selected === undefined ? undefined : offered;
  const answer = readExtension(hello.extensions, "key_share", readKeyShare);
  if (!answer) throw violation(resumed ? "illegal_parameter" : "missing_extension", "the ServerHello lacks key_share");
  const group = offer.shares.groups.find(({ id }) => id === answer.group);
  if (!group) throw violation("illegal_parameter", "the server chose a group for which no key share was sent");
  const keys = new HandshakeKeys(context, {
    role: "client",
    options,
    suite,
    schedule: resumed ? pskSchedule! : new KeySchedule(kdf, context.secrets),
    sharedSecret: offer.shares.finish(group, answer.share),
    clientRandom: offer.random,
  });
  return { keys, suite, group, retried, resumed };
}

/** Returns the key schedule that goes with the ticket, if one is offered. */
function sendHello(
  context: HandshakeContext,
  options: ClientOptions,
  offer: Offer,
  stored: Resumable | undefined,
): KeySchedule | undefined {
  const raw = offer.encode(stored && pskOfferOf(stored, timeOf(options)));
  let schedule: KeySchedule | undefined;
  if (stored) {
    const kdf = Kdf.of(options.provider, stored.suite.hash);
    schedule = new KeySchedule(kdf, context.secrets, stored.session.secret);
    const bindersLength = 2 + 1 + kdf.length;
    raw.set(schedule.binder(context.transcript.hashForBinder(kdf, bindersLength, raw)), raw.length - kdf.length);
  }
  context.send(raw);
  return schedule;
}

function* readServerHello(context: HandshakeContext, offer: Offer): Flow<{ hello: ServerHello; suite: Suite }> {
  const hello = parseServerHello(yield* context.expect("ServerHello"));
  checkExtensions(hello.extensions, hello.isRetry ? "HelloRetryRequest" : "ServerHello", offer.sent);
  if (!sameBytes(hello.sessionId, offer.sessionId)) {
    throw violation("illegal_parameter", "the server did not echo the session ID");
  }
  const suite = SUITES.find(({ id }) => id === hello.suite && offer.suites.includes(id));
  if (!suite) throw violation("illegal_parameter", "the server chose a suite that was not offered for TLS 1.3");
  return { hello, suite };
}

function applyRetry(offer: Offer, { extensions }: ServerHello): void {
  const cookie = readExtension(extensions, "cookie", (data) => data.vector(2, 1));
  const id = readExtension(extensions, "key_share", (data) => data.uint(2));
  if (id === undefined && !cookie) throw violation("illegal_parameter", "the HelloRetryRequest asks for no change");
  const group = GROUPS.find((known) => known.id === id);
  if (id !== undefined && (!group || !offer.groups.includes(id) || offer.shares.groups.includes(group))) {
    const name = describe(GROUPS, [id]);
    throw violation("illegal_parameter", `the server asks for a ${name} share, which it has already or cannot have`);
  }
  offer.retry(group, cookie);
}

/** Returns the ALPN protocol. */
function* readEncryptedExtensions(context: HandshakeContext, offer: Offer): Flow<string | undefined> {
  const extensions = readBody(yield* context.expect("EncryptedExtensions"), "EncryptedExtensions", readExtensions);
  checkExtensions(extensions, "EncryptedExtensions", offer.sent);
  for (const type of extensions.keys()) {
    const name = UNSUPPORTED_EXTENSIONS.get(type);
    if (name) throw new TlsError("incompatible", `the server took up ${name}, which the hello spec should not offer`);
  }
  readExtension(extensions, "server_name", () => {});
  readExtension(extensions, "supported_groups", (data) => data.codes(2));
  const limit = readExtension(extensions, "record_size_limit", (data) => data.uint(2));
  if (limit !== undefined) {
    if (limit < MIN_RECORD_SIZE_LIMIT) throw violation("illegal_parameter", "the record_size_limit is too small");
    // The limit counts the byte that holds the record's type.
    context.writer.maxPlaintext = Math.min(limit - 1, MAX_PLAINTEXT);
  }
  const protocols = readExtension(extensions, "alpn", readProtocols);
  const alpn = offer.alpn.find((name) => name === protocols?.[0]);
  if (protocols && (protocols.length > 1 || alpn === undefined)) {
    throw violation("illegal_parameter", "the server did not choose one of the ALPN protocols offered");
  }
  return alpn;
}

function* authenticateServer(
  context: HandshakeContext,
  keys: HandshakeKeys,
  policy: PeerPolicy,
  offer: Offer,
): Flow<{ peer: Peer; request: CertificateRequest | undefined }> {
  const first = yield* context.expect("Certificate", "CertificateRequest");
  const request = first[0] === MessageType.CertificateRequest ? parseCertificateRequest(first) : undefined;
  const presented = parseCertificateMessage(request ? yield* context.expect("Certificate") : first, offer.sent);
  if (presented.chain.length === 0) {
    throw new TlsError("no_certificate", "the server sent no certificate", { alert: "decode_error" });
  }
  return { peer: yield* authenticatePeer(context, keys, policy, presented, offer.schemes), request };
}

function* chooseCertificate(options: ClientOptions, request: CertificateRequest): Flow<CertifiedKey | undefined> {
  if (options.getCertificate) return yield* wait(options.getCertificate(request));
  return options.certificates?.find((certified) => supportsCertificate(request, certified).supported);
}
