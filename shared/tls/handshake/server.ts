import { sameBytes } from "../../crypto/bytes.ts";
import { quote } from "../../pki/errors.ts";
import { schemeFor, supportsCertificate } from "../certificates.ts";
import { TlsError, violation } from "../errors.ts";
import { offeredSchemes } from "../hello/default.ts";
import { Kdf, KeySchedule } from "../key-schedule.ts";
import { ASKED_OF_CLIENTS, encodeCertificateRequest, parseCertificateMessage } from "../messages/certificate.ts";
import { type ClientHello, checkClientHello, parseClientHello } from "../messages/client-hello.ts";
import { extension, protocolList } from "../messages/extensions.ts";
import { encodeServerHello, RETRY_RANDOM } from "../messages/server-hello.ts";
import { message, u16, vector } from "../messages/wire.ts";
import { CLIENT_AUTH, checkServerOptions } from "../options.ts";
import { MAX_SKIPPED_EARLY_DATA } from "../records/reader.ts";
import { describe, Extension, enabled, GROUPS, type Group, MessageType, SUITES, type Suite } from "../registry.ts";
import { type Resumed, resumeSession, sendTicket } from "../resumption/server.ts";
import type { CertifiedKey, ConnectionState, Peer, ServerOptions } from "../types.ts";
import { authenticatePeer, proveIdentity } from "./authentication.ts";
import { type Established, type Flow, type HandshakeContext, randomOf, wait } from "./context.ts";
import { answerKeyShare } from "./key-shares.ts";
import { HandshakeKeys } from "./keys.ts";
import { askHook, type PeerPolicy } from "./peer.ts";

export function* serverHandshake(context: HandshakeContext, initial: ServerOptions): Flow<Established> {
  const first = yield* readClientHello(context);
  const options = yield* chooseOptions(initial, first);
  const { clientAuth = "none" } = options;
  const policy: PeerPolicy = { options, usage: "client", verifyChain: CLIENT_AUTH[clientAuth].verified };
  const suite = chooseSuite(options, first);
  const group = chooseGroup(options, first);
  const alpn = chooseAlpn(options, first);
  const retried = !first.keyShares.some((share) => share.group === group.id);
  const hello = retried ? yield* retry(context, options, first, suite, group) : first;
  const resumed = yield* resumeSession(context, options, policy, hello, suite);
  const certified = resumed ? undefined : yield* chooseCertificate(options, hello);
  const asksForCertificate = !resumed && clientAuth !== "none";

  const keys = sendServerHello(context, options, { hello, suite, group, resumed, retried });
  sendEncryptedExtensions(context, alpn, !resumed && hello.serverName !== undefined);
  const signatureSchemes = offeredSchemes(options);
  if (asksForCertificate) {
    context.send(encodeCertificateRequest({ signatureSchemes, acceptableCas: options.acceptableCas ?? [] }));
  }
  if (certified) yield* proveIdentity(context, keys, "server", certified, hello);
  keys.sendFinished();
  context.endFlight();

  let peer: Peer | undefined = resumed?.peer;
  if (asksForCertificate) {
    const presented = parseCertificateMessage(yield* context.expect("Certificate"), ASKED_OF_CLIENTS);
    if (presented.chain.length > 0) peer = yield* authenticatePeer(context, keys, policy, presented, signatureSchemes);
    else if (CLIENT_AUTH[clientAuth].required) throw new TlsError("no_certificate", "the client sent no certificate");
  }
  yield* keys.readFinished();
  const state: ConnectionState = {
    suite: suite.name,
    group: group.name,
    alpn,
    offeredAlpn: hello.alpn,
    serverName: hello.serverName,
    resumed: resumed !== undefined,
    retried,
    peer,
    localCertificate: certified?.chain[0],
  };
  yield* askHook(() => options.verifyConnection?.(state), "rejected", peer);
  sendTicket(context, options, keys, { hello, suite, peer, authenticatedAt: resumed?.authenticatedAt });
  context.endFlight();
  return { state, options, kdf: keys.kdf, exporterSecret: keys.exporterSecret() };
}

function* readClientHello(context: HandshakeContext): Flow<ClientHello> {
  const hello = parseClientHello(yield* context.expect("ClientHello"));
  checkClientHello(hello);
  context.expectNothingMore();
  context.reader.earlyDataAllowance = hello.extensions.has(Extension.early_data) ? MAX_SKIPPED_EARLY_DATA : 0;
  return hello;
}

function* chooseOptions(initial: ServerOptions, hello: ClientHello): Flow<ServerOptions> {
  const chosen = yield* wait(initial.getOptions?.(hello));
  if (chosen) checkServerOptions(chosen);
  return chosen ?? initial;
}

function nothingInCommon(what: string, theirs: string, ours: readonly { name: string }[]): TlsError {
  const names = ours.map(({ name }) => name).join(", ");
  return new TlsError("incompatible", `no ${what} in common: the client offers ${theirs}, and we allow ${names}`);
}

function chooseSuite(options: ServerOptions, hello: ClientHello): Suite {
  const ours = enabled(SUITES, options.suites);
  const suite = ours.find(({ id }) => hello.suites.includes(id));
  if (!suite) throw nothingInCommon("cipher suite", describe(SUITES, hello.suites), ours);
  return suite;
}

/** A share that is already here saves a round trip, which is worth more than our order, but not post-quantum safety. */
function chooseGroup(options: ServerOptions, hello: ClientHello): Group {
  const ours = enabled(GROUPS, options.groups);
  const common = ours.filter(({ id }) => hello.groups.includes(id));
  const [best] = common;
  if (!best) throw nothingInCommon("key exchange group", describe(GROUPS, hello.groups), ours);
  if (best.name === "X25519MLKEM768") return best;
  return common.find(({ id }) => hello.keyShares.some((share) => share.group === id)) ?? best;
}

function chooseAlpn(options: ServerOptions, hello: ClientHello): string | undefined {
  if (hello.alpn.length === 0) return undefined;
  if (options.selectAlpn) {
    const chosen = options.selectAlpn(hello);
    if (chosen === undefined || hello.alpn.includes(chosen)) return chosen;
    throw new TlsError("internal", `selectAlpn chose ${quote(String(chosen))}, which the client did not offer`);
  }
  if (!options.alpn?.length) return undefined;
  const chosen = options.alpn.find((name) => hello.alpn.includes(name));
  if (chosen !== undefined) return chosen;
  const lists = `the client offers ${quote(hello.alpn.join(", "))}, and we allow ${quote(options.alpn.join(", "))}`;
  throw new TlsError("incompatible", `no ALPN protocol in common: ${lists}`, { alert: "no_application_protocol" });
}

function* chooseCertificate(options: ServerOptions, hello: ClientHello): Flow<CertifiedKey> {
  if (!hello.extensions.has(Extension.signature_algorithms)) {
    throw violation("missing_extension", "the ClientHello lacks signature_algorithms");
  }
  const { certificates = [] } = options;
  // A certificate for another name is better than none: the client may not go by names, and can say what it wanted.
  const certified =
    (yield* wait(options.getCertificate?.(hello))) ??
    (certificates.length > 1 ? certificates.find((each) => supportsCertificate(hello, each).supported) : undefined) ??
    certificates.find((each) => schemeFor(each, hello.signatureSchemes)) ??
    certificates[0];
  if (certified) return certified;
  throw new TlsError(
    "unknown_server_name",
    `there is no certificate for ${hello.serverName ?? "a client without SNI"}`,
  );
}

/** What we have acted on, and a second hello may therefore not change. */
const FIXED_ACROSS_RETRY = [
  Extension.server_name,
  Extension.status_request,
  Extension.supported_groups,
  Extension.signature_algorithms,
  Extension.alpn,
  Extension.signed_certificate_timestamp,
  Extension.supported_versions,
  Extension.psk_key_exchange_modes,
  Extension.certificate_authorities,
  Extension.signature_algorithms_cert,
];

function* retry(
  context: HandshakeContext,
  options: ServerOptions,
  first: ClientHello,
  suite: Suite,
  group: Group,
): Flow<ClientHello> {
  context.transcript.collapseFirstHello(Kdf.of(options.provider, suite.hash));
  context.send(
    encodeServerHello(RETRY_RANDOM, first.sessionId, suite.id, extension(Extension.key_share, u16(group.id))),
  );
  if (first.sessionId.length > 0) context.sendChangeCipherSpec();
  context.endFlight();

  const second = yield* readClientHello(context);
  if (second.keyShares.length !== 1 || second.keyShares[0]!.group !== group.id) {
    throw violation("illegal_parameter", `the second ClientHello does not hold just the ${group.name} share asked for`);
  }
  const isUnchanged = (type: number): boolean => {
    const [before, after] = [first.extensions.get(type), second.extensions.get(type)];
    return before && after ? sameBytes(before, after) : before === after;
  };
  const isSame =
    sameBytes(first.random, second.random) &&
    sameBytes(first.sessionId, second.sessionId) &&
    first.suites.join() === second.suites.join() &&
    FIXED_ACROSS_RETRY.every(isUnchanged) &&
    !second.extensions.has(Extension.early_data);
  if (!isSame) throw violation("illegal_parameter", "the second ClientHello changes more than was asked for");
  return second;
}

interface Choices {
  hello: ClientHello;
  suite: Suite;
  group: Group;
  resumed: Resumed | undefined;
  retried: boolean;
}

function sendServerHello(context: HandshakeContext, options: ServerOptions, choices: Choices): HandshakeKeys {
  const { hello, suite, group, resumed } = choices;
  const { answer, secret } = answerKeyShare(options, group, hello.keyShares.find((s) => s.group === group.id)!.share);
  context.send(
    encodeServerHello(randomOf(options, 32), hello.sessionId, suite.id, [
      resumed ? extension(Extension.pre_shared_key, u16(resumed.index)) : [],
      extension(Extension.key_share, u16(group.id), vector(2, answer)),
    ]),
  );
  // RFC 8446 §D.4: once, after our first message, if the client asked by sending a session ID.
  if (hello.sessionId.length > 0 && !choices.retried) context.sendChangeCipherSpec();
  return new HandshakeKeys(context, {
    role: "server",
    options,
    suite,
    schedule: resumed?.schedule ?? new KeySchedule(Kdf.of(options.provider, suite.hash), context.secrets),
    sharedSecret: secret,
    clientRandom: hello.random,
  });
}

function sendEncryptedExtensions(context: HandshakeContext, alpn: string | undefined, usedName: boolean): void {
  const extensions = [
    usedName ? extension(Extension.server_name) : [],
    alpn === undefined ? [] : extension(Extension.alpn, protocolList([alpn])),
  ];
  context.send(message(MessageType.EncryptedExtensions, vector(2, extensions)));
}
