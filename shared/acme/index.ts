// postern-mesh/acme
export { checkOcsp, type OcspAnswer, type OcspOptions } from "../pki/ocsp.ts";
export type { Challenge, ChallengeSolver, ChallengeType, Identifier } from "./challenge.ts";
export { type Account, AcmeClient, type AcmeClientOptions, type OrderOptions, type Registration } from "./client.ts";
export { type Dns01Options, type DnsProvider, dns01, type TxtRecord } from "./dns.ts";
export { scriptDnsProvider } from "./dns-script.ts";
export { AcmeError } from "./errors.ts";
export { type AcmeIssuerOptions, createAcmeIssuer } from "./issuer.ts";
export type { ExternalAccount } from "./jws.ts";
export type { RenewalInfo } from "./renewal-info.ts";
export { ChallengeResponder } from "./responder.ts";
export { type ListenAddress, standaloneHttp01, standaloneTlsAlpn01 } from "./standalone.ts";
