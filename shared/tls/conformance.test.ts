// The MUSTs of RFC 8446 that concern the handshake. Each fault must draw the alert that the RFC names.
import { describe, expect, test } from "vitest";
import { nativeProvider } from "../crypto/native.ts";
import { portableProvider } from "../crypto/portable.ts";
import { extension, protocolList } from "./messages/extensions.ts";
import { codeList, message, u16, u32, vector, type Wire } from "./messages/wire.ts";
import { type AlertName, Extension, MessageType } from "./registry.ts";
import { SessionCache } from "./resumption/session-cache.ts";
import { TicketKeys } from "./resumption/ticket-keys.ts";
import {
  alter,
  asRetry,
  BAD_SHARES,
  both,
  certificateWith,
  type EditableHello,
  editHello,
  flipLastByte,
  lengthen,
  precede,
  recordBefore,
  repeat,
  replace,
  shorten,
  signedWith,
  skip,
  swap,
} from "./testing/faults.ts";
import { clientEnd, handshake, type Meddle, mutual, Pair, serverEnd } from "./testing/pair.ts";
import type { ClientOptions, ServerOptions } from "./types.ts";

interface Setting {
  client?: Partial<ClientOptions>;
  server?: Partial<ServerOptions>;
  resume?: boolean;
}
type Fault = [name: string, alert: AlertName, meddle: Meddle, setting?: Setting];

const RETRY: Setting = { server: { groups: ["P-256"] } };
const RESUME: Setting = { resume: true };
const KEY_UPDATE = message(MessageType.KeyUpdate, 0);
const bytes = (length: number) => new Uint8Array(length).fill(7);
const share = (group: number, key: Wire): Wire => [u16(group), vector(2, key)];
const name = (text: string): Wire => [0, vector(2, Buffer.from(text))];
const hello = (edit: (hello: EditableHello) => void, nth = 1) => editHello("ClientHello", edit, nth);
const answer = (edit: (hello: EditableHello) => void, nth = 1) => editHello("ServerHello", edit, nth);
const withFields = (fields: Partial<EditableHello>) => (edited: EditableHello) => void Object.assign(edited, fields);
const setting =
  (...args: Parameters<EditableHello["extensions"]["set"]>) =>
  (edited: EditableHello) =>
    edited.extensions.set(...args);
const without =
  (...names: (keyof typeof Extension)[]) =>
  (edited: EditableHello) =>
    edited.extensions.remove(...names);
const twice = ({ extensions }: EditableHello) => void extensions.entries.unshift(extensions.entries[0]!);
const encrypted = (...extensions: Wire[]) => replace("EncryptedExtensions", vector(2, extensions));
const SCHEMES = extension(Extension.signature_algorithms, codeList(2, [0x0403]));

/** What either role can get wrong once the keys are agreed. */
// biome-ignore format: one fault a line
const OF_EITHER: Fault[] = [
  ["no Certificate", "unexpected_message", skip("Certificate")],
  ["no CertificateVerify", "unexpected_message", skip("CertificateVerify")],
  ["neither Certificate nor CertificateVerify", "unexpected_message", both(skip("Certificate"), skip("CertificateVerify"))],
  ["Certificate twice", "unexpected_message", repeat("Certificate")],
  ["CertificateVerify twice", "unexpected_message", repeat("CertificateVerify")],
  ["Finished twice, across the key change", "unexpected_message", repeat("Finished")],
  ["CertificateVerify before Certificate", "unexpected_message", swap("Certificate", "CertificateVerify")],
  ["Finished before CertificateVerify", "unexpected_message", swap("CertificateVerify", "Finished")],
  ["KeyUpdate before Finished", "unexpected_message", precede("Finished", KEY_UPDATE)],
  ["a message of an unknown type", "unexpected_message", precede("Finished", message(99))],
  ["part of a message after Finished, across the key change", "unexpected_message", alter("Finished", (raw) => [raw, Uint8Array.of(24)])],
  ["application data before Finished", "unexpected_message", recordBefore("Finished", 23, bytes(5))],
  ["empty application data before Finished", "unexpected_message", recordBefore("Finished", 23, bytes(0))],
  ["an encrypted ChangeCipherSpec", "unexpected_message", recordBefore("Finished", 20, Uint8Array.of(1))],
  ["an empty handshake record", "unexpected_message", recordBefore("Finished", 22, bytes(0))],
  ["a wrong signature", "decrypt_error", flipLastByte("CertificateVerify")],
  ["an empty signature", "decrypt_error", replace("CertificateVerify", u16(0x0403), vector(2))],
  ["a signature with PKCS#1 v1.5", "illegal_parameter", signedWith(0x0401)],
  ["a signature with SHA-1", "illegal_parameter", signedWith(0x0203)],
  ["a signature scheme for another curve", "illegal_parameter", signedWith(0x0503)],
  ["a wrong Finished", "decrypt_error", flipLastByte("Finished")],
  ["a wrong Finished when resuming", "decrypt_error", flipLastByte("Finished"), RESUME],
  ["a Certificate when resuming", "unexpected_message", precede("Finished", message(11, vector(1), vector(3))), RESUME],
  ["a certificate that is not DER", "bad_certificate", replace("Certificate", vector(1), vector(3, vector(3, bytes(9)), vector(2)))],
  ["a certificate of no bytes", "decode_error", replace("Certificate", vector(1), vector(3, vector(3), vector(2)))],
  ["a certificate_request_context", "illegal_parameter", certificateWith(bytes(1))],
  ["a certificate extension that was not asked for", "unsupported_extension", certificateWith([], extension(0x1234))],
  ["an empty OCSP staple", "decode_error", certificateWith([], extension(Extension.status_request, 1, vector(3)))],
  ["an empty list of SCTs", "decode_error", certificateWith([], extension(Extension.signed_certificate_timestamp, vector(2)))],
  ["a message over the size limit", "decode_error", replace("Certificate", bytes(140_000))],
  ...(["Certificate", "CertificateVerify", "Finished"] as const).flatMap(wrongLengths),
];

function wrongLengths(type: keyof typeof MessageType): Fault[] {
  return [
    [`a byte too many in ${type}`, "decode_error", lengthen(type)],
    [`a byte too few in ${type}`, "decode_error", shorten(type)],
  ];
}

function editPsk(edit: (identities: Uint8Array, binders: Uint8Array) => Wire): Meddle {
  return hello(({ extensions }) => {
    const psk = extensions.get("pre_shared_key");
    extensions.set("pre_shared_key", edit(psk.subarray(0, -35), psk.subarray(-33)));
  });
}

// biome-ignore format: one fault a line
const OF_CLIENTS: Fault[] = [
  ...OF_EITHER,
  ...wrongLengths("ClientHello"),
  ["Finished for a hello", "unexpected_message", precede("ClientHello", message(20, bytes(32)))],
  ["two hellos in one record", "unexpected_message", repeat("ClientHello")],
  ["two hellos in one record, when a retry is due", "unexpected_message", repeat("ClientHello"), RETRY],
  ["no supported_versions", "protocol_version", hello(without("supported_versions"))],
  ["only TLS 1.2 in supported_versions", "protocol_version", hello(setting("supported_versions", codeList(1, [0x0303])))],
  ["TLS 1.3 only as legacy_version", "protocol_version", both(hello(without("supported_versions")), hello(withFields({ version: 0x0304 })))],
  ["SSL 3.0 as legacy_version", "protocol_version", hello(withFields({ version: 0x0300 }))],
  ["empty supported_versions", "decode_error", hello(setting("supported_versions", vector(1)))],
  ["compression", "illegal_parameter", hello(withFields({ compression: [1, 0] }))],
  ["no compression methods", "decode_error", hello(withFields({ compression: [] }))],
  ["a session ID of 33 bytes", "decode_error", hello(withFields({ sessionId: bytes(33) }))],
  ["no suites", "decode_error", hello(withFields({ suites: [] }))],
  ["only unknown suites", "handshake_failure", hello(withFields({ suites: [0x1304, 0xc02f] }))],
  ["only unknown groups", "handshake_failure", both(hello(setting("supported_groups", codeList(2, [256]))), hello(setting("key_share", vector(2))))],
  ["only unknown signature schemes", "handshake_failure", hello(setting("signature_algorithms", codeList(2, [0x0808])))],
  ["a list of groups of odd length", "decode_error", hello(setting("supported_groups", vector(2, 0, 29, 0)))],
  ["an extension twice", "illegal_parameter", hello(twice)],
  ["no signature_algorithms", "missing_extension", hello(without("signature_algorithms"))],
  ["no supported_groups", "missing_extension", hello(without("supported_groups"))],
  ["no key_share", "missing_extension", hello(without("key_share"))],
  ["neither supported_groups nor key_share", "missing_extension", hello(without("supported_groups", "key_share"))],
  ["two shares for one group", "illegal_parameter", hello(setting("key_share", vector(2, share(29, bytes(32)), share(29, bytes(32)))))],
  ["a share outside supported_groups", "illegal_parameter", hello(setting("supported_groups", codeList(2, [0x11ec])))],
  ["an empty share", "decode_error", hello(setting("key_share", vector(2, share(29, []))))],
  ["two host names", "illegal_parameter", hello(setting("server_name", vector(2, name("a.test"), name("b.test"))))],
  ["a host name with a line break", "illegal_parameter", hello(setting("server_name", vector(2, name("a\n.test"))))],
  ["an empty ALPN protocol", "decode_error", hello(setting("alpn", protocolList(["h2", ""])))],
  ["no ALPN protocol in common", "no_application_protocol", hello(setting("alpn", protocolList(["h3"]))), { server: { alpn: ["h2"] } }],
  ["early_data with contents", "decode_error", hello(setting("early_data", 0))],
  ["the same share after a retry", "illegal_parameter", hello(setting("key_share", vector(2, share(29, bytes(32)))), 2), RETRY],
  ["no share after a retry", "illegal_parameter", hello(setting("key_share", vector(2)), 2), RETRY],
  ["another name after a retry", "illegal_parameter", hello(setting("server_name", vector(2, name("b.test"))), 2), RETRY],
  ["other suites after a retry", "illegal_parameter", hello(withFields({ suites: [0x1302] }), 2), RETRY],
  ["another random after a retry", "illegal_parameter", hello(withFields({ random: bytes(32) }), 2), RETRY],
  ["early_data after a retry", "illegal_parameter", hello(setting("early_data"), 2), RETRY],
  ["a wrong binder", "decrypt_error", flipLastByte("ClientHello"), RESUME],
  ["a wrong binder after a retry", "decrypt_error", hello(setting(0x1234), 2), { ...RETRY, ...RESUME }],
  ["a binder that is too long", "decrypt_error", editPsk((identities) => [identities, vector(2, vector(1, bytes(48)))]), RESUME],
  ["a binder that is too short", "decode_error", editPsk((identities) => [identities, vector(2, vector(1, bytes(31)))]), RESUME],
  ["more binders than tickets", "illegal_parameter", editPsk((identities, binder) => [identities, vector(2, binder, binder)]), RESUME],
  ["pre_shared_key before another extension", "illegal_parameter", hello(({ extensions }) => void extensions.entries.push([0x1234, []])), RESUME],
  ["a ticket without psk_key_exchange_modes", "missing_extension", hello(without("psk_key_exchange_modes")), RESUME],
  ["a ticket without a key exchange", "handshake_failure", hello(without("supported_groups", "key_share")), RESUME],
  ["EndOfEarlyData, with no early data accepted", "unexpected_message", precede("Certificate", message(5))],
  ["an empty Certificate", "certificate_required", replace("Certificate", vector(1), vector(3))],
  ["a CertificateVerify for no certificate", "unexpected_message", replace("Certificate", vector(1), vector(3)), { server: { clientAuth: "request" } }],
  ["a Certificate that was not requested", "unexpected_message", precede("Finished", message(11, vector(1), vector(3))), { server: { clientAuth: "none" } }],
];

const ticket = (...extensions: Wire[]) => [u32(60), u32(0), vector(1), vector(2, bytes(9)), vector(2, extensions)];
const retryFor = (group: number) => both(answer(asRetry), answer(setting("key_share", u16(group))));

// biome-ignore format: one fault a line
const OF_SERVERS: Fault[] = [
  ...OF_EITHER,
  ...(["ServerHello", "EncryptedExtensions", "CertificateRequest"] as const).flatMap(wrongLengths),
  ["ServerHello twice, across the key change", "unexpected_message", repeat("ServerHello")],
  ["EncryptedExtensions in the clear, after ServerHello", "unexpected_message", alter("ServerHello", (raw) => [raw, message(8, vector(2))])],
  ["a ClientHello for an answer", "unexpected_message", precede("ServerHello", message(1))],
  ["no EncryptedExtensions", "unexpected_message", skip("EncryptedExtensions")],
  ["EncryptedExtensions twice", "unexpected_message", repeat("EncryptedExtensions")],
  ["CertificateRequest twice", "unexpected_message", repeat("CertificateRequest")],
  ["CertificateRequest before EncryptedExtensions", "unexpected_message", swap("EncryptedExtensions", "CertificateRequest")],
  ["CertificateRequest after Certificate", "unexpected_message", swap("CertificateRequest", "Certificate")],
  ["CertificateRequest when resuming", "unexpected_message", precede("Finished", message(13, vector(1), vector(2, SCHEMES))), RESUME],
  ["a ticket before Finished", "unexpected_message", precede("Finished", message(4, ticket()))],
  ["TLS 1.2", "protocol_version", answer(without("supported_versions", "key_share"))],
  ["TLS 1.2 with the downgrade mark", "protocol_version", both(answer(without("supported_versions")), answer(withFields({ random: Buffer.from(`${" ".repeat(24)}DOWNGRD\x01`) })))],
  ["SSL 3.0 as legacy_version", "protocol_version", answer(withFields({ version: 0x0300 }))],
  ["TLS 1.2 in supported_versions", "illegal_parameter", answer(setting("supported_versions", u16(0x0303)))],
  ["another session ID", "illegal_parameter", answer(withFields({ sessionId: bytes(32) }))],
  ["compression", "illegal_parameter", answer(withFields({ compression: 1 }))],
  ["a suite that was not offered", "illegal_parameter", answer(withFields({ suites: [0x1302] })), { client: { suites: ["TLS_AES_128_GCM_SHA256"] } }],
  ["a TLS 1.2 suite", "illegal_parameter", answer(withFields({ suites: [0xc02f] }))],
  ["an extension that was not offered", "unsupported_extension", answer(setting(0x1234))],
  ["an extension that belongs in EncryptedExtensions", "illegal_parameter", answer(setting("server_name"))],
  ["an extension twice", "illegal_parameter", answer(twice)],
  ["no key_share", "missing_extension", answer(without("key_share"))],
  ["a group for which no share was sent", "illegal_parameter", answer(setting("key_share", share(23, bytes(65))))],
  ["a ticket chosen when none was offered", "unsupported_extension", answer(setting("pre_shared_key", u16(0)))],
  ["a ticket beyond those offered", "illegal_parameter", answer(setting("pre_shared_key", u16(1))), RESUME],
  ["a suite whose hash is not the ticket's", "illegal_parameter", answer(withFields({ suites: [0x1302] })), RESUME],
  ["a ticket without a key exchange", "illegal_parameter", answer(without("key_share")), RESUME],
  ["a retry for a group already shared", "illegal_parameter", retryFor(29)],
  ["a retry for a group that was not offered", "illegal_parameter", retryFor(23), { client: { groups: ["X25519"] } }],
  ["a retry for no change", "illegal_parameter", answer(without("key_share")), RETRY],
  ["a retry with an empty cookie", "decode_error", answer(setting("cookie", vector(2))), RETRY],
  ["a retry without supported_versions", "missing_extension", answer(without("supported_versions")), RETRY],
  ["a retry with an extension that was not offered", "unsupported_extension", answer(setting(0x1234)), RETRY],
  ["a second retry", "unexpected_message", answer(asRetry, 2), RETRY],
  ["another suite after a retry", "illegal_parameter", answer(withFields({ suites: [0x1303] }), 2), RETRY],
  ["another group after a retry", "illegal_parameter", answer(setting("key_share", share(29, bytes(32))), 2), RETRY],
  ["another version after a retry", "illegal_parameter", answer(setting("supported_versions", u16(0x0305)), 2), RETRY],
  ["an encrypted extension that was not offered", "unsupported_extension", encrypted(extension(Extension.alpn, protocolList(["h2"])))],
  ["early_data that was not offered", "unsupported_extension", encrypted(extension(Extension.early_data)), RESUME],
  ["key_share in EncryptedExtensions", "illegal_parameter", encrypted(extension(Extension.key_share))],
  ["a server_name with contents", "decode_error", encrypted(extension(Extension.server_name, 0))],
  ["an ALPN protocol that was not offered", "illegal_parameter", encrypted(extension(Extension.alpn, protocolList(["h3"]))), { client: { alpn: ["h2"] } }],
  ["two ALPN protocols", "illegal_parameter", encrypted(extension(Extension.alpn, protocolList(["h2", "h3"]))), { client: { alpn: ["h2", "h3"] } }],
  ["a CertificateRequest without signature_algorithms", "missing_extension", replace("CertificateRequest", vector(1), vector(2))],
  ["a CertificateRequest with a context", "illegal_parameter", replace("CertificateRequest", vector(1, 1), vector(2, SCHEMES))],
  ["key_share in CertificateRequest", "illegal_parameter", replace("CertificateRequest", vector(1), vector(2, SCHEMES, extension(Extension.key_share)))],
  ["an empty Certificate", "decode_error", replace("Certificate", vector(1), vector(3))],
  ["a signature scheme that was not offered", "illegal_parameter", signedWith(0x0807), { client: { signatureSchemes: ["ecdsa_secp256r1_sha256"] } }],
  ["an empty ticket", "decode_error", replace("NewSessionTicket", u32(60), u32(0), vector(1), vector(2), vector(2)), RESUME],
  ["key_share in a ticket", "illegal_parameter", replace("NewSessionTicket", ticket(extension(Extension.key_share))), RESUME],
];

const base = mutual();

function run(faulty: "client" | "server", meddle: Meddle, { client, server, resume }: Setting = {}): Pair {
  const clientOptions = { ...base.client, ...client, ...(resume && { sessions: new SessionCache() }) };
  const serverOptions = { ...base.server, ...server, ...(resume && { tickets: new TicketKeys(nativeProvider) }) };
  if (resume) handshake(clientOptions, serverOptions);
  return new Pair(
    clientEnd(clientOptions, faulty === "client" ? meddle : undefined),
    serverEnd(serverOptions, faulty === "server" ? meddle : undefined),
  ).pump();
}

function expectRefusal(faulty: "client" | "server", [title, alert, meddle, setting]: Fault) {
  const victim = run(faulty, meddle, setting)[faulty === "client" ? "server" : "client"];
  expect(victim.failure).toMatchObject({ alert, received: false });
  expect(victim.events).toEqual(/^(an empty|key_share in a) ticket$/.test(title) ? ["secure", "error"] : ["error"]);
  expect(victim.chunks).toEqual([]);
}

test.each(OF_CLIENTS)("a client that sends %s gets %s", (...fault) => expectRefusal("client", fault));
test.each(OF_SERVERS)("a server that sends %s gets %s", (...fault) => expectRefusal("server", fault));

describe.each([nativeProvider, portableProvider])("invalid key shares, with the $name provider", (provider) => {
  test.each(BAD_SHARES)("$name is refused by both roles", ({ name: title, group, id, share: key }) => {
    const options = { provider, groups: [group] };
    const sides = { client: options, server: options };
    expectRefusal("client", [
      title,
      "illegal_parameter",
      hello(setting("key_share", vector(2, share(id, key)))),
      sides,
    ]);
    expectRefusal("server", [title, "illegal_parameter", answer(setting("key_share", share(id, key))), sides]);
  });

  test.each([
    ["an ML-KEM key with a coefficient out of range", [new Uint8Array(1184).fill(0xff), bytes(32)]],
    ["a hybrid share whose X25519 half has small order", new Uint8Array(1216)],
    ["a hybrid share without its X25519 half", new Uint8Array(1184)],
  ])("%s is refused", (title, key) => {
    const meddle = hello(setting("key_share", vector(2, share(0x11ec, key))));
    expectRefusal("client", [title, "illegal_parameter", meddle, { server: { provider } }]);
  });
});

describe("what the RFC says must be tolerated", () => {
  // biome-ignore format: one case a line
  const cases: [string, "client" | "server", Meddle, Setting?][] = [
    ["nothing altered, which shows that the faulty peer is otherwise sound", "client", hello(() => {})],
    ["unknown extensions in a hello", "client", hello(setting(0x1234, bytes(300)))],
    ["unknown suites", "client", hello((edited) => void edited.suites.unshift(0x1304, 0x00ff))],
    ["unknown versions", "client", hello(setting("supported_versions", codeList(1, [0x7f1c, 0x0305, 0x0304, 0x0303])))],
    ["an old legacy_version beside supported_versions", "client", hello(withFields({ version: 0x0301 }))],
    ["a hello that spans records", "client", hello(setting("padding", new Uint8Array(20_000)))],
    ["an unknown extension in CertificateRequest", "server", replace("CertificateRequest", vector(1), vector(2, extension(0x1234), SCHEMES))],
    ["unknown extensions in a ticket", "server", replace("NewSessionTicket", ticket(extension(0x1234), extension(42, u32(9)))), RESUME],
    ["supported_groups in EncryptedExtensions", "server", encrypted(extension(Extension.supported_groups, codeList(2, [256, 29])))],
    ["a retry with a cookie", "server", answer(setting("cookie", vector(2, bytes(600)))), RETRY],
    ["user_canceled, which only announces a close", "server", recordBefore("Finished", 21, Uint8Array.of(1, 90))],
  ];
  test.each(cases)("%s", (_, faulty, meddle, given) => {
    expect(run(faulty, meddle, given).exchange()).toEqual(["ping", "pong"]);
  });

  test("a ticket offered only for use without a key exchange leads to a full handshake, and no new ticket", () => {
    const { server } = run("client", hello(setting("psk_key_exchange_modes", vector(1, 0))), RESUME);
    expect(server.state?.resumed).toBe(false);
    expect(server.sent).toHaveLength(1);
  });
});

test.each([
  ["in the clear", "server", answer(withFields({ compression: 1 })), "illegal_parameter"],
  ["under the handshake keys", "server", flipLastByte("CertificateVerify"), "decrypt_error"],
  ["under the application keys", "client", flipLastByte("CertificateVerify"), "decrypt_error"],
] as const)("an alert %s reaches the peer", (_, faulty, meddle, alert) => {
  expect(run(faulty, meddle)[faulty].failure).toMatchObject({ code: "peer_alert", alert, received: true });
});
