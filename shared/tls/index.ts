// postern-mesh/tls. Nothing reached from here imports from Node; `nativeProvider` is in postern-mesh/tls/node.
export { portableProvider } from "../crypto/portable.ts";
export type { CryptoProvider, MaybePromise, Random, SignatureAlgorithm, Signer } from "../crypto/provider.ts";
export type { Certificate } from "../pki/certificate.ts";
export { PkiError } from "../pki/errors.ts";
export { readCertificates, readChain } from "../pki/files.ts";
export { TrustBundle } from "../pki/trust.ts";
export { loadCertificate, type Support, supportsCertificate } from "./certificates.ts";
export { createClient } from "./client.ts";
export { TlsError, type TlsErrorCode } from "./errors.ts";
export { specFromClientHello } from "./hello/capture.ts";
export { unsupportedOffers } from "./hello/check.ts";
export { Dialer } from "./hello/dialer.ts";
export { chromeHello, firefoxHello, randomHello } from "./hello/presets.ts";
export { GREASE, type HelloExtension, type HelloSpec } from "./hello/spec.ts";
export { MAX_PLAINTEXT, RECORD_HEADER_LENGTH, RECORD_OVERHEAD } from "./records/format.ts";
export type { AlertName, GroupName, SchemeName, SuiteName } from "./registry.ts";
export { SessionCache } from "./resumption/session-cache.ts";
export { TicketKeys } from "./resumption/ticket-keys.ts";
export { createServer } from "./server.ts";
export type * from "./types.ts";
export {
  acceptStreams,
  type ByteStreams,
  connectStreams,
  type HandshakeLimits,
  type SecureStreams,
} from "./web-streams.ts";
