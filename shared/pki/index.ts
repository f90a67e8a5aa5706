// postern-mesh/pki. The sidecar imports single files instead, since Tresor brings in an ASN.1 library.
export { type Certificate, fingerprint, parseCertificate } from "./certificate.ts";
export { type Csr, checkCsrNames, createCsr, type Names, readCsr } from "./csr.ts";
export { PkiError, type PkiErrorCode } from "./errors.ts";
export {
  certificatesToPem,
  type FileContent,
  privateKeyToPem,
  readCertificates,
  readChain,
  readPrivateKey,
} from "./files.ts";
export type { IssueRequest, Issuer, RenewalWindow, RevocationReason, RevokeOptions } from "./issuer.ts";
export { type AwsPcaOptions, createAwsPcaIssuer } from "./issuers/aws-pca.ts";
export {
  type AzureKeyOptions,
  type AzureKeyVaultOptions,
  createAzureKeyVaultIssuer,
  createAzureKeyVaultRoot,
} from "./issuers/azure-key-vault.ts";
export { type CertManagerOptions, createCertManagerIssuer } from "./issuers/cert-manager.ts";
export {
  type CertMakerIssuer,
  type CertMakerOptions,
  createCertMakerIssuer,
  type SimpleRequest,
} from "./issuers/certmaker.ts";
export { type CfsslOptions, createCfsslIssuer } from "./issuers/cfssl.ts";
export { createRoot, createTresorIssuer, type RootOptions, type TresorOptions } from "./issuers/tresor.ts";
export { createVaultIssuer, type VaultOptions } from "./issuers/vault.ts";
export { generateKey, type KeyPair, type KeyType, type PrivateKey, readKeyPair } from "./keys.ts";
export { CertificateManager, type CertificateSpec, type Credential, type ManagerOptions } from "./manager.ts";
export { checkHost, checkSpiffeId, matchesHost, spiffeIdOf } from "./names.ts";
export * from "./on-demand/index.ts";
export { TrustBundle, type TrustOptions, type VerifiedChain, type VerifyOptions } from "./trust.ts";
export { type Authority, type IssuerOptions, verifiedIssuer } from "./verified.ts";
