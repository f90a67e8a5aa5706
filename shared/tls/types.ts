// What users of the engine give it, and what they get back.
import type { CryptoProvider, MaybePromise, Random, Signer } from "../crypto/provider.ts";
import type { Certificate } from "../pki/certificate.ts";
import type { TrustBundle } from "../pki/trust.ts";
import type { TlsError } from "./errors.ts";
import type { HelloSpec } from "./hello/spec.ts";
import type { GroupName, SchemeName, SuiteName } from "./registry.ts";

/** A certificate to present, and the means to prove that it is ours. */
export interface CertifiedKey {
  /** Leaf first. */
  chain: readonly Certificate[];
  /** `provider.importPrivateKey(pkcs8)`, or any outside signer. */
  key: Signer;
  /** Limits the schemes that the key is asked to sign with. */
  signatureSchemes?: readonly SchemeName[];
  /** An OCSP response in DER, for peers that ask. */
  ocspStaple?: Uint8Array;
  /** Signed certificate timestamps, for peers that ask. */
  scts?: readonly Uint8Array[];
}

export interface Peer {
  leaf: Certificate;
  /** Leaf first: the path that was verified, without its root, or what the peer sent if nothing was. */
  chain: readonly Certificate[];
  /** The trusted root that the chain ends in. Undefined when the chain was not verified. */
  root: Certificate | undefined;
  /** When the first certificate of the path expires, in milliseconds since the epoch. */
  notAfter: number;
  /** Passed on as received: the engine checks neither. */
  ocspStaple: Uint8Array | undefined;
  scts: readonly Uint8Array[];
}

export interface ConnectionState {
  suite: SuiteName;
  group: GroupName;
  alpn: string | undefined;
  /** What the client offered, whether or not anything was selected. */
  offeredAlpn: readonly string[];
  serverName: string | undefined;
  resumed: boolean;
  /** Whether there was a HelloRetryRequest. */
  retried: boolean;
  /** Undefined on a server whose client sent no certificate. */
  peer: Peer | undefined;
  /** The leaf that we presented in this handshake. Undefined in a resumed one. */
  localCertificate: Certificate | undefined;
}

export interface CertificateRequestInfo {
  signatureSchemes: readonly number[];
  /** Distinguished names in DER. Empty when the peer has no preference. */
  acceptableCas: readonly Uint8Array[];
}

/** Numbers are IANA code points, in the client's order. */
export interface ClientHelloInfo extends CertificateRequestInfo {
  /** In lower case. */
  serverName: string | undefined;
  alpn: readonly string[];
  suites: readonly number[];
  groups: readonly number[];
  versions: readonly number[];
  extensions: ReadonlyMap<number, Uint8Array>;
  /** The whole handshake message. */
  raw: Uint8Array;
}

/** One object can serve any number of connections. Lists are in order of preference. */
export interface CommonOptions {
  provider: CryptoProvider;
  /** The first that the peer supports is presented. */
  certificates?: readonly CertifiedKey[];
  /** What the peer's chain must end in. */
  roots?: Pick<TrustBundle, "verify">;
  suites?: readonly SuiteName[];
  groups?: readonly GroupName[];
  /** What the peer may sign the handshake with. */
  signatureSchemes?: readonly SchemeName[];
  alpn?: readonly string[];
  /**
   * Throws to refuse a peer that passed the usual checks and proved its key. It is also asked about the peer of a
   * session before that is resumed; a refusal then leads to a full handshake.
   */
  verifyPeer?(peer: Peer): MaybePromise<void>;
  /** Throws to refuse. The last check of every handshake, resumed or not, with or without a peer certificate. */
  verifyConnection?(state: ConnectionState): MaybePromise<void>;
  /** Gets each secret as a line of an SSLKEYLOGFILE, without its newline. */
  keyLog?(line: string): void;
  /** Makes the first records of `write` small, so the peer can read them sooner. True by default. */
  dynamicRecordSizing?: boolean;
  /** Records sent under one key before a KeyUpdate. The default, 2^23, is also the most. */
  rekeyAfterRecords?: number;
  /** Milliseconds since the epoch. */
  now?(): number;
  /** Replaces the provider's generator for hellos and key shares. */
  random?: Random;
}

export interface ClientOptions extends CommonOptions {
  /** Sent as SNI, unless it is an IP address. The certificate must have this name, unless `identity` is set. */
  serverName?: string;
  /** Who the server must be, in place of `serverName`: one of these SPIFFE IDs, or whoever a function accepts. */
  identity?: { spiffeIds: readonly string[] } | ((peer: Peer) => MaybePromise<void>);
  /** Checks neither the chain nor `serverName`. Anyone can then pose as the server, unless a hook pins its key. */
  insecureSkipVerify?: boolean;
  /** Replaces `certificates`. Undefined sends none. */
  getCertificate?(request: CertificateRequestInfo): MaybePromise<CertifiedKey | undefined>;
  /** Turns resumption on. */
  sessions?: SessionStore;
  /** What sessions are stored under; `serverName` by default. Use the address when servers share a name. */
  sessionKey?: string;
  /** Replaces `suites`, `groups` and `signatureSchemes`. */
  hello?: HelloSpec;
}

/** Whether a client certificate is asked for, whether one must come, and whether its chain is verified. */
export type ClientAuth = "none" | "request" | "require-any" | "verify-if-given" | "require-and-verify";

export interface ServerOptions extends CommonOptions {
  /** "none" by default. */
  clientAuth?: ClientAuth;
  /** Distinguished names in DER, which help a client to choose among its certificates. */
  acceptableCas?: readonly Uint8Array[];
  /** Asked first. Undefined falls back to `certificates`. */
  getCertificate?(hello: ClientHelloInfo): MaybePromise<CertifiedKey | undefined>;
  /** Replaces these options for one client. Undefined keeps them. */
  getOptions?(hello: ClientHelloInfo): MaybePromise<ServerOptions | undefined>;
  /** Replaces `alpn`, under which an offer with nothing in common is refused. Undefined selects no protocol. */
  selectAlpn?(hello: ClientHelloInfo): string | undefined;
  /** Turns resumption on. */
  tickets?: TicketSealer;
}

/** What a client keeps in order to resume. `secret` is as good as a private key while the ticket lasts. */
export interface Session {
  ticket: Uint8Array;
  secret: Uint8Array;
  suite: SuiteName;
  serverName: string | undefined;
  receivedAt: number;
  expiresAt: number;
  ageAdd: number;
  peer: Peer;
  /** The leaves of `certificates` at the time. A client with other certificates must not resume as this one. */
  localCertificates: readonly Uint8Array[];
}

export interface SessionStore {
  /** Removes the session that it returns: a ticket used twice lets an observer link the connections. */
  take(key: string): Session | undefined;
  put(key: string, session: Session): void;
}

/**
 * Turns a server's session state into a ticket that only it, and those it shares keys with, can read. The engine wipes
 * the state that it gives and the state that it gets, so a sealer that stores states must copy them.
 */
export interface TicketSealer {
  seal(state: Uint8Array, now: number): Uint8Array;
  open(ticket: Uint8Array, now: number): Uint8Array | undefined;
}

export interface TlsCallbacks {
  /** Bytes for the peer, yours to keep. They must follow every record that `seal` has made so far. */
  send(bytes: Uint8Array): void;
  /** The handshake is complete. */
  secure(): void;
  /** Plaintext, valid only during the call: in the buffer given to `receive`, or in one from `provider.allocate`. */
  data(buffer: Uint8Array, start: number, end: number): void;
  /** The peer sent close_notify. We may go on writing. */
  end(): void;
  /** Called once. Any alert has gone to `send`, and the connection is destroyed. */
  error(error: TlsError): void;
  /** After `receive` returned false: the hook has answered, and more bytes are welcome. */
  drain?(): void;
}

/** A TLS 1.3 connection with no I/O of its own. */
export interface TlsConnection {
  /** Set from `secure` on. */
  readonly state: ConnectionState | undefined;
  /** Whether `write` and `seal` may be called: after `secure`, and before `close`, `destroy` or an error. */
  readonly writable: boolean;
  /** The most that `seal` takes: 16384, unless a custom hello invited a record_size_limit. */
  readonly maxPlaintext: number;
  /** Sends a client's hello. A server needs no start. */
  start(): void;
  /** Decrypts in place and keeps no reference to the buffer. False asks for a pause until `drain`. */
  receive(buffer: Uint8Array, start?: number, end?: number): boolean;
  /** The transport has ended. Without a close_notify before it, that is the error `truncated`. */
  receiveEnd(): void;
  /** Encrypts a copy of the bytes, and gives it to `send`. */
  write(bytes: Uint8Array): void;
  /**
   * Makes a record in place, without calling `send`, and returns its end. The plaintext lies at `recordStart + 5`,
   * with 17 spare bytes after it.
   */
  seal(buffer: Uint8Array, recordStart: number, plaintextLength: number): number;
  /** Call it after each batch of `seal`s. It may send a KeyUpdate. */
  rekeyIfDue(): void;
  /** Changes our keys now, and may ask the peer to change its own. */
  updateKeys(requestPeer?: boolean): void;
  /** RFC 8446 §7.5. */
  exportKeyingMaterial(label: string, length: number, context?: Uint8Array): Uint8Array;
  /** Sends close_notify. We may go on reading. */
  close(): void;
  /** Wipes the secrets and frees the native contexts. No callback follows. */
  destroy(): void;
  /** Destroys the connection and makes it ready for a new peer, with the same options. */
  reset(callbacks?: TlsCallbacks): void;
}
