// `spec.provider` of a MeshRootCertificate: which authority signs, and how to reach it.
import { z } from "zod";
import { messageOf } from "../log.ts";
import { readCertificates } from "../pki/files.ts";
import { KEY_TYPES } from "../pki/key-types.ts";
import { namespaceName, objectName, port, text } from "./fields.ts";
import type { FieldPath, Report } from "./kind.ts";

/** The namespace is the MeshRootCertificate's own unless it is given. */
const secretRef = z.object({ name: objectName, namespace: namespaceName.optional() });
export type SecretRef = z.output<typeof secretRef>;

const secretKey = z.object({ secretKeyRef: secretRef.extend({ key: text }) });
export type SecretKey = z.output<typeof secretKey>;

const url = z.string().regex(/^https?:\/\/[^\s@?#]+$/, "must be an http or https URL with no user or query");

const certificates = z.string().superRefine((pem, context) => {
  try {
    readCertificates(pem);
  } catch (error) {
    context.addIssue(messageOf(error));
  }
});

const caBundle = certificates.optional().describe("PEM: the CAs of the server's https certificate.");
const roots = certificates
  .optional()
  .describe("PEM: the roots to trust, where the issuer's chain stops short of them.");

export const providerSchema = z.object({
  tresor: z
    .object({
      ca: z.object({ secretRef }),
      keyType: z.enum(KEY_TYPES).optional().describe("The key of a root that is made because the Secret is absent."),
    })
    .optional(),
  vault: z
    .object({
      host: z.string().regex(/^[\w.:[\]-]+$/, "must be a host name or an address, without protocol or path"),
      port,
      protocol: z.enum(["http", "https"]),
      role: text,
      mount: text.optional(),
      namespace: text.optional(),
      token: secretKey.optional(),
      kubernetesAuth: z.object({ role: text, mount: text.optional() }).optional(),
      caBundle,
      roots,
    })
    .optional(),
  certManager: z
    .object({
      issuerName: text.optional(),
      issuerKind: text.optional(),
      issuerGroup: text.optional(),
      // As OSM's rotation guide spells them.
      IssuerName: text.optional(),
      IssuerKind: text.optional(),
      IssuerGroup: text.optional(),
      roots,
    })
    .optional(),
  cfssl: z
    .object({ url, profile: text.optional(), label: text.optional(), authKey: secretKey.optional(), caBundle, roots })
    .optional(),
  awsPca: z
    .object({
      arn: z
        .string()
        .regex(/^arn:[\w-]+:acm-pca:[\w-]+:\d+:certificate-authority\/[\w-]+$/, "must be a private CA's ARN"),
      templateArn: text.optional(),
      endpoint: url.optional(),
      credentials: z.object({ secretRef }).optional(),
      roots,
    })
    .optional(),
  azureKeyVault: z
    .object({
      vaultUrl: url,
      keyName: text,
      keyVersion: text.optional(),
      ca: z.object({ secretRef }),
      credentials: z
        .object({ tenantId: text, clientId: text, clientSecret: secretKey, authorityHost: url.optional() })
        .optional(),
      caBundle,
    })
    .optional(),
  certMaker: z
    .object({ url, token: secretKey, issuerContext: text.optional(), challengePort: port.optional(), caBundle })
    .optional(),
  acme: z.record(z.string(), z.unknown()).optional().describe("Always refused: ACME cannot be a mesh root."),
});
export type Provider = z.output<typeof providerSchema>;

export const ACME_REFUSAL =
  "an ACME CA cannot sign SPIFFE names, so it cannot be a mesh root; use it at the edge (postern edge)";

/** The rules that span fields. `path` leads to the provider. */
export function checkProvider(provider: Provider, report: Report, path: FieldPath = ["spec", "provider"]): void {
  const { vault, certManager, acme } = provider;
  const given = Object.entries(provider).filter(([, settings]) => settings !== undefined);
  if (given.length !== 1) {
    const kinds = Object.keys(providerSchema.shape).filter((kind) => kind !== "acme");
    report.error(path, `needs exactly one of ${kinds.join(", ")}`);
  }
  if (acme) report.error([...path, "acme"], ACME_REFUSAL);
  if (vault && !vault.token === !vault.kubernetesAuth) {
    report.error([...path, "vault"], "needs exactly one of token and kubernetesAuth");
  }
  if (!certManager) return;
  if (!certManager.issuerName && !certManager.IssuerName) {
    report.error([...path, "certManager", "issuerName"], "is required");
  }
  for (const part of ["Name", "Kind", "Group"] as const) {
    const [usual, capitalised] = [certManager[`issuer${part}`], certManager[`Issuer${part}`]];
    if (usual && capitalised && usual !== capitalised) {
      report.error([...path, "certManager", `Issuer${part}`], `contradicts issuer${part}; remove one of them`);
    }
  }
}
