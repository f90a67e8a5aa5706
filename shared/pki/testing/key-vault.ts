// Stands in for Azure Key Vault (Get Key, Get Key Versions, Sign) and for Entra ID's client-credentials grant.
import { createPublicKey, privateEncrypt } from "node:crypto";
import { CURVES } from "../../crypto/portable-keys.ts";
import type { KeyType, PrivateKey } from "../key-types.ts";
import { toKeyObject } from "../keys.ts";
import { makeCa, makeKey } from "./index.ts";
import { type Received, type Reply, serve } from "./server.ts";

const TOKEN = "access-token-for-the-vault";
const SHA256_DIGEST_INFO = Buffer.from("3031300d060960864801650304020105000420", "hex");
const failure = (status: number, code: string, message: string): Reply => [status, { error: { code, message } }];

export async function startKeyVault(keyType: KeyType = "ecdsa-p256") {
  const ca = makeCa();
  const state = { versions: [makeKey(keyType)], maySign: true, throttled: 0 };
  const login = { tenantId: "tenant", clientId: "client", clientSecret: "the-client-secret" };

  function entra({ url, body }: Received): Reply {
    const base = `${url.origin}/tenant`;
    if (url.pathname.endsWith("openid-configuration")) {
      const oauth = `${base}/oauth2/v2.0`;
      const endpoints = { authorization_endpoint: `${oauth}/authorize`, token_endpoint: `${oauth}/token` };
      return [200, { ...endpoints, issuer: `${base}/v2.0`, jwks_uri: `${base}/discovery/v2.0/keys` }];
    }
    const given = new URLSearchParams(body.toString()).get("client_secret");
    if (given === login.clientSecret) return [200, { token_type: "Bearer", expires_in: 3599, access_token: TOKEN }];
    return [401, { error: "invalid_client", error_description: `AADSTS7000215: the secret ${given} is invalid` }];
  }

  function keys({ url, headers, body }: Received): Reply {
    if (headers.authorization !== `Bearer ${TOKEN}`) {
      const challenge = `Bearer authorization="${url.origin}/tenant", resource="https://vault.azure.net"`;
      return [401, "", { "www-authenticate": challenge }];
    }
    const [, , name, version, operation] = url.pathname.split("/");
    if (name !== "mesh-root") return failure(404, "KeyNotFound", `There is no key ${name} in this key vault.`);
    const kid = (index: number) => `${url.origin}/keys/${name}/v${index}`;
    const attributes = { enabled: true };
    if (version === "versions") return [200, { value: state.versions.map((_, i) => ({ kid: kid(i), attributes })) }];

    const index = version ? Number(version.slice(1)) : state.versions.length - 1;
    const key = state.versions[index]!;
    if (operation !== "sign") {
      const jwk = createPublicKey(toKeyObject(key)).export({ format: "jwk" });
      return [
        200,
        { key: { ...jwk, kty: `${jwk.kty}-HSM`, kid: kid(index), key_ops: ["sign", "verify"] }, attributes },
      ];
    }
    if (!state.maySign) return failure(403, "Forbidden", "The caller does not have keys sign permission.");
    if (state.throttled-- > 0) return [429, { error: { code: "Throttled" } }, { "retry-after": "0" }];
    const { alg, value } = JSON.parse(body.toString());
    const signature = signDigest(key, alg, Buffer.from(value, "base64url"));
    if (!signature) return failure(400, "BadParameter", "The key and the algorithm do not fit.");
    return [200, { kid: kid(index), value: Buffer.from(signature).toString("base64url") }];
  }

  const handle = (request: Received) => (request.url.pathname.startsWith("/keys/") ? keys(request) : entra(request));
  const url = await serve(handle, ca.leaf({ ipAddresses: ["127.0.0.1"] }));
  const credential = { ...login, authorityHost: url };
  return { state, options: { vaultUrl: url, keyName: "mesh-root", credential, ca: ca.cert } };
}

function signDigest(key: PrivateKey, algorithm: string, digest: Buffer) {
  const object = toKeyObject(key);
  if (key.algorithm === "rsa") {
    return algorithm === "RS256" && privateEncrypt(object, Buffer.concat([SHA256_DIGEST_INFO, digest]));
  }
  const curve = key.algorithm.slice("ecdsa-".length) as keyof typeof CURVES;
  if (algorithm !== { p256: "ES256", p384: "ES384", p521: "ES512" }[curve]) return false;
  return CURVES[curve].sign(digest, Buffer.from(object.export({ format: "jwk" }).d!, "base64url"), { prehash: false });
}
