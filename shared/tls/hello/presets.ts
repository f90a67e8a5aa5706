// Hellos shaped like a browser's. They leave out what the engine could not go through with, so a server that takes
// fingerprints can tell them from the real ones. docs/tls.md lists what is left out.
import { EMPTY } from "../../crypto/bytes.ts";
import type { Random } from "../../crypto/provider.ts";
import { CERTIFICATE_ONLY_SCHEMES, Extension, GROUPS, SCHEMES, SUITES, TLS_1_3 } from "../registry.ts";
import { PSK_MODES, SCT_REQUEST, STATUS_REQUEST } from "./default.ts";
import { shuffle } from "./offer.ts";
import { GREASE, type HelloExtension, type HelloSpec } from "./spec.ts";

// These mean nothing in TLS 1.3, and neither do the older suites below, so they are safe to send.
const EXTENDED_MASTER_SECRET: HelloExtension = { type: 23, data: EMPTY };
const RENEGOTIATION_INFO: HelloExtension = { type: 0xff01, data: Uint8Array.of(0) };
const EC_POINT_FORMATS: HelloExtension = { type: 11, data: Uint8Array.of(1, 0) };
const SESSION_TICKET: HelloExtension = { type: 35, data: EMPTY };
const ECDHE_AEAD_SUITES = [0xc02b, 0xc02f, 0xc02c, 0xc030, 0xcca9, 0xcca8];
const RSA_SUITES = [0x009c, 0x009d, 0x002f, 0x0035];

const WEB_ALPN: HelloExtension = { type: "alpn", protocols: ["h2", "http/1.1"] };
const [HYBRID, X25519, P256, P384, P521] = [0x11ec, 29, 23, 24, 25];

export const chromeHello: HelloSpec = {
  suites: [GREASE, 0x1301, 0x1302, 0x1303, ...ECDHE_AEAD_SUITES, 0xc013, 0xc014, ...RSA_SUITES],
  shuffle: true,
  extensions: [
    { type: "grease" },
    { type: "server_name" },
    EXTENDED_MASTER_SECRET,
    RENEGOTIATION_INFO,
    { type: "supported_groups", groups: [GREASE, HYBRID, X25519, P256, P384] },
    EC_POINT_FORMATS,
    SESSION_TICKET,
    WEB_ALPN,
    STATUS_REQUEST,
    { type: "signature_algorithms", schemes: [0x0403, 0x0804, 0x0401, 0x0503, 0x0805, 0x0501, 0x0806, 0x0601] },
    SCT_REQUEST,
    { type: "key_share", groups: [GREASE, HYBRID, X25519] },
    PSK_MODES,
    { type: "supported_versions", versions: [GREASE, TLS_1_3] },
    { type: "ech_grease" },
    { type: "grease", data: Uint8Array.of(0) },
  ],
};

export const firefoxHello: HelloSpec = {
  suites: [
    ...[0x1301, 0x1303, 0x1302],
    ...[0xc02b, 0xc02f, 0xcca9, 0xcca8, 0xc02c, 0xc030, 0xc00a, 0xc009, 0xc013, 0xc014],
    ...RSA_SUITES,
  ],
  extensions: [
    { type: "server_name" },
    EXTENDED_MASTER_SECRET,
    RENEGOTIATION_INFO,
    { type: "supported_groups", groups: [HYBRID, X25519, P256, P384, P521] },
    EC_POINT_FORMATS,
    SESSION_TICKET,
    WEB_ALPN,
    STATUS_REQUEST,
    SCT_REQUEST,
    { type: "key_share", groups: [HYBRID, X25519, P256] },
    { type: "supported_versions", versions: [TLS_1_3] },
    { type: "signature_algorithms", schemes: [0x0403, 0x0503, 0x0603, 0x0804, 0x0805, 0x0806, 0x0401, 0x0501, 0x0601] },
    PSK_MODES,
    { type: Extension.record_size_limit, data: Uint8Array.of(0x40, 0x01) },
    { type: "ech_grease", payloadLength: 239 },
  ],
};

/**
 * A new shape on each call. Every one offers all the suites, groups and schemes, and a post-quantum share, so only
 * the look of the hello is left to chance. Keep the result for a server: a look that keeps changing stands out.
 */
export function randomHello(random: Random = (length) => crypto.getRandomValues(new Uint8Array(length))): HelloSpec {
  const maybe = <T>(...items: T[]): T[] => items.filter(() => random(1)[0]! & 1);
  const mixed = (table: readonly { id: number }[], ...more: number[]): number[] =>
    shuffle([...table.map(({ id }) => id), ...more], random);
  const grease = maybe(GREASE);
  const groups = [...grease, HYBRID, ...mixed(GROUPS.filter(({ id }) => id !== HYBRID))];
  const shared = [GREASE, HYBRID, X25519, ...maybe(P256)];
  const extensions: HelloExtension[] = [
    { type: "server_name" },
    { type: "alpn" },
    { type: "supported_versions", versions: [...grease, TLS_1_3] },
    { type: "supported_groups", groups },
    { type: "key_share", groups: groups.filter((id) => shared.includes(id)) },
    { type: "signature_algorithms", schemes: mixed(SCHEMES, ...CERTIFICATE_ONLY_SCHEMES) },
    PSK_MODES,
    ...maybe(STATUS_REQUEST, SCT_REQUEST, EXTENDED_MASTER_SECRET, RENEGOTIATION_INFO, EC_POINT_FORMATS, SESSION_TICKET),
    ...maybe<HelloExtension>({ type: "grease" }, { type: "ech_grease" }),
  ];
  return {
    suites: [...grease, ...mixed(SUITES), ...shuffle(maybe(...ECDHE_AEAD_SUITES), random)],
    extensions: shuffle(extensions, random),
  };
}
