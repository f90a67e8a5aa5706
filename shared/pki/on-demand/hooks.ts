// The same certificates, in the shapes that our engine and node:tls ask for them.
import { createSecureContext, type SecureContext, type TlsOptions } from "node:tls";
import { nativeProvider } from "../../crypto/native.ts";
import type { Signer } from "../../crypto/provider.ts";
import type { Certificate } from "../certificate.ts";
import { certificatesToPem, privateKeyToPem } from "../files.ts";
import type { KeyPair } from "../keys.ts";

export interface ServedCertificate extends KeyPair {
  /** A current OCSP response that says "good", in DER. */
  readonly ocspStaple?: Uint8Array | undefined;
}

/** What the engine calls a CertifiedKey. */
export interface EngineCertificate {
  chain: readonly Certificate[];
  key: Signer;
  ocspStaple?: Uint8Array;
}

// Importing a key costs more than the handshake that uses it.
const signers = new WeakMap<KeyPair["key"], Signer>();

export function forEngine({ chain, key, ocspStaple }: ServedCertificate): EngineCertificate {
  if (!signers.has(key)) signers.set(key, nativeProvider.importPrivateKey(key.pkcs8));
  return { chain, key: signers.get(key)!, ocspStaple };
}

export function forNode({ chain, key }: KeyPair): { cert: string; key: string } {
  return { cert: certificatesToPem(chain), key: privateKeyToPem(key) };
}

/** The engine's hooks are bound, so they can be passed on as they are. */
export abstract class CertificateHooks {
  /** The certificate for a server that was asked for `host`, or for no name at all. */
  abstract get(host?: string): Promise<ServedCertificate>;
  /** The certificate for a client. */
  abstract getClient(): Promise<ServedCertificate>;
  /** Looks at what is on disk, or in the cache, now. Never rejects. */
  abstract reload(): Promise<void>;

  /** The `getCertificate` of our engine's server. */
  readonly getCertificate = async (hello: { serverName: string | undefined }): Promise<EngineCertificate> =>
    forEngine(await this.get(hello.serverName));

  /** The `getCertificate` of our engine's client. */
  readonly getClientCertificate = async (): Promise<EngineCertificate> => forEngine(await this.getClient());

  /**
   * Adds an `SNICallback` to the options of a node:tls or node:https server. They pass through here because a
   * callback's context replaces the server's, and would otherwise trust the system's roots in place of `ca`.
   * A client that sends no name gets the options' own `key` and `cert`.
   */
  serverOptions<T extends TlsOptions>(options?: T): T & Required<Pick<TlsOptions, "SNICallback">> {
    const contexts = new WeakMap<KeyPair["key"], SecureContext>();
    const contextOf = (pair: KeyPair): SecureContext => {
      if (!contexts.has(pair.key)) {
        contexts.set(pair.key, createSecureContext({ ...options, pfx: undefined, ...forNode(pair) }));
      }
      return contexts.get(pair.key)!;
    };
    const SNICallback: TlsOptions["SNICallback"] = (host, done) => {
      this.get(host)
        .then(contextOf)
        .then((context) => done(null, context), done);
    };
    return { ...(options as T), SNICallback };
  }

  /** For `tls.connect` and `https.request`, which have no hook: spread these into each call's options. */
  async clientOptions(): Promise<{ cert: string; key: string }> {
    return forNode(await this.getClient());
  }

  /** Reloads on SIGHUP until the returned function is called. */
  reloadOnHangup(): () => void {
    const reload = (): void => void this.reload();
    process.on("SIGHUP", reload);
    return () => process.off("SIGHUP", reload);
  }
}
