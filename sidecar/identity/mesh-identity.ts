// TLS between sidecars: our certificate, the roots, and every check of the peer.
import { nativeProvider } from "../../shared/crypto/native.ts";
import { fingerprint } from "../../shared/pki/certificate.ts";
import { quote } from "../../shared/pki/errors.ts";
import { type Account, DEFAULT_LIMITS, type ProxySettings } from "../../shared/protocol/config.ts";
import { createClient } from "../../shared/tls/client.ts";
import { TlsError } from "../../shared/tls/errors.ts";
import { SessionCache } from "../../shared/tls/resumption/session-cache.ts";
import { TicketKeys } from "../../shared/tls/resumption/ticket-keys.ts";
import { createServer } from "../../shared/tls/server.ts";
import type {
  ClientOptions,
  CommonOptions,
  Peer,
  ServerOptions,
  TlsCallbacks,
  TlsConnection,
} from "../../shared/tls/types.ts";
import type { CurrentCertificate, Keyring } from "./keyring.ts";
import type { MeshTrust } from "./mesh-trust.ts";
import type { MeshPeer, MeshSession, Standing } from "./peer.ts";

const MESH_ALPN = ["osm"];
/** The peers that a session is kept for. */
const RESUMABLE_PEERS = 256;
const KEEP: Standing = { verdict: "keep" };
const RETIRE: Standing = { verdict: "retire" };

/** All that new connections are made from. It is replaced whole, so a handshake never sees half of a change. */
interface Context {
  own: CurrentCertificate;
  trust: MeshTrust;
  client: ClientOptions;
  server: Record<"require" | "none", ServerOptions>;
}

export interface IdentityDescription {
  certificate?: MeshPeer & { subject: string; notBefore: number; renewAt: number; keyType: string };
  /** The state of the roots that this sidecar has acknowledged. */
  epoch?: number;
  roots: { id: string; name: string; trustDomain: string; signing: boolean; sha256: string; notAfter: number }[];
  revocations: number;
}

export class MeshIdentity {
  readonly #keyring: Keyring;
  readonly #contexts = new WeakMap<TlsConnection, Context>();
  #settings: ProxySettings | undefined;
  #context: Context | undefined;

  constructor(keyring: Keyring) {
    this.#keyring = keyring;
  }

  /** Whether it has a certificate that has not expired. */
  get ready(): boolean {
    return (this.#keyring.current("mesh")?.self.notAfter ?? 0) > Date.now();
  }

  configure(settings: ProxySettings): void {
    if (settings !== this.#settings) this.#context = undefined;
    this.#settings = settings;
  }

  /** Throws while there has never been a certificate. */
  accept({ clientCertificate }: { clientCertificate: "require" | "none" }, callbacks: TlsCallbacks): TlsConnection {
    const context = this.#currentContext();
    const connection = createServer(context.server[clientCertificate], this.#counted(context, callbacks));
    this.#contexts.set(connection, context);
    return connection;
  }

  /** The caller starts the connection. `address` keeps apart the sessions of a Service's pods. Throws like `accept`. */
  connect(
    { serverName, account, address = "" }: { serverName: string; account: Account; address?: string },
    callbacks: TlsCallbacks,
  ): TlsConnection {
    const context = this.#currentContext();
    const identity = (peer: Peer): void => {
      const found = context.trust.identify(peer);
      if (found.account === account) return;
      throw new TlsError("wrong_identity", `the peer is ${quote(found.id)}, not service account ${account}`);
    };
    const options = { ...context.client, serverName, identity, sessionKey: `${address} ${serverName} ${account}` };
    const connection = createClient(options, this.#counted(context, callbacks));
    this.#contexts.set(connection, context);
    return connection;
  }

  /** For a connection from `accept` or `connect`, once it is secure. */
  sessionOf(connection: TlsConnection): MeshSession {
    const { own, trust } = this.#contexts.get(connection)!;
    const peer = connection.state?.peer;
    return { own: own.self, peer: peer && trust.identify(peer) };
  }

  standing({ own, peer }: MeshSession): Standing {
    const reason = (peer && this.#reasonAgainst(peer)) ?? this.#reasonAgainst(own);
    if (reason) return { verdict: "cut", reason };
    // A peer that still presents the old root retires the connection itself, when it moves on.
    if (own.rootId !== this.#keyring.current("mesh")?.self.rootId) return RETIRE;
    return peer && !this.#keyring.trust?.has(peer.rootId) ? RETIRE : KEEP;
  }

  /** Calls back when `ready`, or the standing of any session, may have changed. */
  subscribe(listener: () => void): () => void {
    return this.#keyring.subscribe(listener);
  }

  describe(): IdentityDescription {
    const { trust, revocations } = this.#keyring;
    const own = this.#keyring.current("mesh");
    return {
      certificate: own && {
        ...own.self,
        subject: own.leaf.subject.text,
        notBefore: own.leaf.notBefore,
        renewAt: own.credential.renewAt,
        keyType: own.leaf.publicKey.algorithm,
      },
      epoch: trust?.epoch,
      roots: (trust?.roots ?? []).flatMap(({ id, name, trustDomain, certificates }) =>
        certificates.map((certificate) => ({
          id,
          name,
          trustDomain,
          signing: id === trust?.signer.id,
          sha256: fingerprint(certificate),
          notAfter: certificate.notAfter,
        })),
      ),
      revocations: revocations.size,
    };
  }

  #reasonAgainst(party: MeshPeer): string | undefined {
    if (this.#keyring.trust?.compromised.includes(party.rootId)) {
      return `the root of ${quote(party.id)} was dropped as compromised`;
    }
    return this.#keyring.revocations.reasonAgainst(party);
  }

  #currentContext(): Context {
    const own = this.#keyring.current("mesh");
    const { trust } = this.#keyring;
    if (!own || !trust) throw new TlsError("internal", "this sidecar has no certificate yet");
    if (this.#context?.own !== own || this.#context.trust !== trust) this.#context = this.#makeContext(own, trust);
    return this.#context;
  }

  #makeContext(own: CurrentCertificate, trust: MeshTrust): Context {
    const { chain, key } = own.credential;
    const { cipherSuites = [], groups = [] } = this.#settings ?? {};
    const common: CommonOptions = {
      provider: nativeProvider,
      certificates: [{ chain, key: nativeProvider.importPrivateKey(key.pkcs8) }],
      roots: trust.bundle,
      suites: cipherSuites.length > 0 ? (cipherSuites as CommonOptions["suites"]) : undefined,
      groups: groups.length > 0 ? (groups as CommonOptions["groups"]) : undefined,
      verifyPeer: (peer) => {
        const reason = this.#reasonAgainst(trust.identify(peer));
        if (reason) throw new TlsError("revoked", reason);
      },
    };
    // Sessions end with their context, or a peer that resumed would go on knowing us by the old certificate.
    const server: ServerOptions = { ...common, selectAlpn: () => undefined, tickets: new TicketKeys(nativeProvider) };
    return {
      own,
      trust,
      client: { ...common, alpn: MESH_ALPN, sessions: new SessionCache(RESUMABLE_PEERS) },
      server: { require: { ...server, clientAuth: "require-and-verify" }, none: server },
    };
  }

  /** Notes the handshake as under way, so that its certificate is not reported as out of use before it ends. */
  #counted({ own: { handshakes } }: Context, callbacks: TlsCallbacks): TlsCallbacks {
    const now = performance.now();
    // A connection that is destroyed in its handshake says nothing.
    for (const abandoned of handshakes) {
      if (abandoned.deadline > now) break;
      handshakes.delete(abandoned);
    }
    const timeoutMs = this.#settings?.limits.handshakeTimeoutMs ?? DEFAULT_LIMITS.handshakeTimeoutMs;
    const handshake = { deadline: now + timeoutMs };
    handshakes.add(handshake);
    return {
      ...callbacks,
      secure: () => {
        handshakes.delete(handshake);
        callbacks.secure();
      },
      error: (error) => {
        handshakes.delete(handshake);
        callbacks.error(error);
      },
    };
  }
}
