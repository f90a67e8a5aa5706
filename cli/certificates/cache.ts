import { homedir } from "node:os";
import { join } from "node:path";
import { kubernetesApi } from "../../shared/pki/issuers/kubernetes-api.ts";
import type { CertificateCache } from "../../shared/pki/on-demand/cache.ts";
import { DirectoryCache } from "../../shared/pki/on-demand/directory-cache.ts";
import { SecretCache } from "../../shared/pki/on-demand/secret-cache.ts";
import type { CacheFlags } from "./options.ts";

export function openCache({ cache, cacheSecret }: CacheFlags): CertificateCache {
  if (cacheSecret === undefined) {
    if (cache === "") throw new Error("--cache is empty; name a folder");
    const state = process.env.XDG_STATE_HOME || join(homedir(), ".local/state");
    return new DirectoryCache(cache ?? join(state, "postern/certificates"));
  }
  const [, namespace, name] = /^([a-z0-9-]+)\/([a-z0-9][a-z0-9.-]*)$/.exec(cacheSecret) ?? [];
  if (!namespace || !name) throw new Error("--cache-secret takes NAMESPACE/NAME");
  return new SecretCache(kubernetesApi(undefined), namespace, name);
}

/** Where a person finds an entry. */
export function locate(cache: CertificateCache, name: string): string {
  return cache instanceof DirectoryCache ? cache.pathOf(name) : `the key ${name} of the Secret`;
}
