// The ingress gateway's Secret: a certificate from the signer, and every trusted root.
import { z } from "zod";
import { Secret, secretData, secretValue } from "../../shared/api/core.ts";
import type { MeshSettings } from "../../shared/api/mesh-config.ts";
import { MeshRootCertificate } from "../../shared/api/mesh-root-certificate.ts";
import { nativeProvider } from "../../shared/crypto/native.ts";
import { durationMs } from "../../shared/duration.ts";
import { listAltNames, type Names } from "../../shared/pki/csr.ts";
import { certificatesToPem, privateKeyToPem, readCertificates } from "../../shared/pki/files.ts";
import { CLOCK_SKEW_MS } from "../../shared/pki/issuer.ts";
import { readKeyPair } from "../../shared/pki/keys.ts";
import { CertificateManager } from "../../shared/pki/manager.ts";
import { workloadOf, workloadSpiffeId } from "../../shared/pki/names.ts";
import { TrustBundle } from "../../shared/pki/trust.ts";
import { trustPem } from "../../shared/protocol/trust-file.ts";
import { hostNames } from "../../shared/protocol/workload-names.ts";
import { secretsOf } from "../issuers/index.ts";
import { meshSettings, type Store } from "../store/store.ts";
import { type Copy, REPUBLISH_MS } from "./copies.ts";
import { Document, STATE_LABEL } from "./documents.ts";
import type { Signers } from "./signers.ts";
import { type Root, type RootState, signerOf } from "./state.ts";

type Settings = NonNullable<MeshSettings["certificate"]["ingressGateway"]>;

/** What was last written, so that the next leader neither issues again nor leaves a Secret behind. */
const writtenSchema = z.object({
  version: z.literal(1),
  written: z
    .object({ namespace: z.string(), name: z.string(), root: z.string(), terms: z.string(), renewAt: z.number() })
    .optional(),
});

const RETRY_MS = 5000;

export class GatewaySecret implements Copy {
  readonly name = "ingress gateway Secret";
  readonly #store: Store;
  readonly #signers: Signers;
  readonly #record: Document<z.output<typeof writtenSchema>>;
  readonly #defaultDelayMs: number;

  constructor(store: Store, signers: Signers, defaultDelayMs: number) {
    this.#store = store;
    this.#signers = signers;
    this.#record = new Document(store, "postern-gateway", writtenSchema, () => {});
    this.#defaultDelayMs = defaultDelayMs;
  }

  get unused(): boolean {
    return !meshSettings(this.#store).certificate.ingressGateway;
  }

  /** A gateway cannot acknowledge, so it is given time. */
  get settleMs(): number {
    const { ingressGateway, rootRotation } = meshSettings(this.#store).certificate;
    if (!ingressGateway) return 0;
    return rootRotation.gatewayDelay ? durationMs(rootRotation.gatewayDelay) : this.#defaultDelayMs;
  }

  async publish(state: RootState): ReturnType<Copy["publish"]> {
    const settings = meshSettings(this.#store).certificate.ingressGateway;
    let written = (await this.#record.fetch())?.written;
    if (written && (written.namespace !== settings?.secret.namespace || written.name !== settings.secret.name)) {
      await this.#store.delete(Secret, written.namespace, written.name);
      await this.#record.update(() => ({ version: 1 }));
      written = undefined;
    }
    if (!settings) return { presents: [], againInMs: REPUBLISH_MS };
    await this.#checkNotOurs(settings.secret, state);

    // The roots go first and by themselves, so that an issuer that is down cannot keep the mesh from leaving it.
    const { namespace, name } = settings.secret;
    const roots = secretData({ "ca.crt": trustPem(state) });
    const secret = await this.#store.update(Secret, namespace, name, ({ data }) =>
      data["ca.crt"] === roots["ca.crt"] ? undefined : { data: roots },
    );
    const signer = signerOf(state);
    const names = namesOf(settings, signer);
    const terms = JSON.stringify([signer.id, listAltNames(names), settings.validityDuration]);
    if (written?.terms !== terms || Date.now() >= written.renewAt || !(await holdsCertificate(secret, signer))) {
      try {
        const renewAt = await this.#renew(settings, signer, names, roots);
        written = { namespace, name, root: signer.id, terms, renewAt };
        await this.#record.update(() => ({ version: 1, written }));
      } catch (error) {
        if (!written) throw error;
        return { presents: [written.root], againInMs: RETRY_MS, error };
      }
    }
    return { presents: [written.root], againInMs: Math.min(REPUBLISH_MS, written.renewAt - Date.now()) };
  }

  /** It would be overwritten now, and deleted with the setting, and it may hold a root's only key. */
  async #checkNotOurs({ namespace, name }: Settings["secret"], state: RootState): Promise<void> {
    const home = this.#store.controlPlaneNamespace;
    const roots = [...state.roots, ...this.#store.list(MeshRootCertificate, home).map(({ spec }) => spec)];
    const isIssuers = roots
      .flatMap(({ provider }) => secretsOf(provider))
      .some((ref) => ref.name === name && (ref.namespace ?? home) === namespace);
    if (isIssuers || (await this.#store.fetch(Secret, namespace, name))?.metadata.labels[STATE_LABEL]) {
      throw new Error(`the mesh itself uses Secret ${namespace}/${name}; give ingressGateway.secret another name`);
    }
  }

  async #renew(settings: Settings, signer: Root, names: Names, roots: Record<string, string>): Promise<number> {
    const manager = new CertificateManager({ issuer: { issue: (request) => this.#signers.sign(signer, request) } });
    const { keyType } = meshSettings(this.#store).certificate;
    const { chain, key, renewAt } = await manager
      .issue("gateway", { names, keyType, lifetimeMs: durationMs(settings.validityDuration) })
      .finally(() => manager.close());
    const data = { ...roots, ...secretData({ "tls.crt": certificatesToPem(chain), "tls.key": privateKeyToPem(key) }) };
    const { namespace, name } = settings.secret;
    if (!(await this.#store.update(Secret, namespace, name, () => ({ data })))) {
      await this.#store.createIfAbsent(Secret, { metadata: { namespace, name }, type: "kubernetes.io/tls", data });
    }
    return renewAt;
  }
}

/** As in OSM, a first name of the form `<account>.<namespace>.<trust domain>` is that account's identity. */
function namesOf({ subjectAltNames }: Settings, { trustDomain, spiffeEnabled }: Root): Names {
  const account = workloadOf({ dnsNames: subjectAltNames.slice(0, 1), uris: [], ipAddresses: [] }, [trustDomain]);
  return {
    ...hostNames(subjectAltNames),
    uris: account && spiffeEnabled ? [workloadSpiffeId(account, trustDomain)] : [],
  };
}

/** False when someone has emptied or overwritten it. */
async function holdsCertificate(secret: Secret | undefined, root: Root): Promise<boolean> {
  if (!secret) return false;
  try {
    const { chain } = readKeyPair(secretValue(secret, "tls.crt") ?? "", secretValue(secret, "tls.key") ?? "");
    const bundle = new TrustBundle(readCertificates(root.pem), nativeProvider, { leewayMs: CLOCK_SKEW_MS });
    await bundle.verify(
      chain.map(({ der }) => der),
      { now: Date.now() },
    );
    return true;
  } catch {
    return false;
  }
}
