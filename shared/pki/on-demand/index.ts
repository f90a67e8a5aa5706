export { type CertificateCache, MemoryCache } from "./cache.ts";
export { CertificateFiles, type CertificateFilesOptions } from "./certificate-files.ts";
export { DirectoryCache } from "./directory-cache.ts";
export type { CertificateHooks, ServedCertificate } from "./hooks.ts";
export type { HostPolicy } from "./hosts.ts";
export { OnDemandCertificates, type OnDemandOptions } from "./on-demand.ts";
