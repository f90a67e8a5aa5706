import { makeCa } from "../../../shared/pki/testing/index.ts";
import { freePort } from "../../../shared/testing/ports.ts";
import { startServer } from "./servers.ts";

export const ROOT_TOKEN = "root-token-of-the-test";

export type OpenBao = Awaited<ReturnType<typeof startOpenBao>>;

/** A development server, which also listens for https under a private CA. */
export async function startOpenBao(host = "127.0.0.1") {
  const [port, tlsPort] = [await freePort(), await freePort()];
  const url = `http://${host}:${port}`;
  const httpsCa = makeCa();
  const { cert, key } = httpsCa.leaf({ ipAddresses: [host] });
  const listener = { address: `${host}:${tlsPort}`, tls_cert_file: "cert.pem", tls_key_file: "key.pem" };
  const server = await startServer(
    [
      "bao",
      "server",
      "-dev",
      `-dev-root-token-id=${ROOT_TOKEN}`,
      `-dev-listen-address=${host}:${port}`,
      "-config=bao.json",
    ],
    { "bao.json": JSON.stringify({ listener: [{ tcp: listener }] }), "cert.pem": cert, "key.pem": key },
    // The last thing that a development server does is to mount `secret`.
    async () => (await admin("sys/mounts")).data["secret/"],
  );

  /** Writes when there is a body, and reads otherwise. */
  async function admin(path: string, body?: object) {
    const request = { method: body ? "POST" : "GET", headers: { "x-vault-token": ROOT_TOKEN } };
    const response = await fetch(`${url}/v1/${path}`, { ...request, body: JSON.stringify(body) });
    const text = await response.text();
    if (!response.ok) throw new Error(`${path}: ${text}`);
    return text && JSON.parse(text);
  }

  const mount = (path: string) => admin(`sys/mounts/${path}`, { type: "pki", config: { max_lease_ttl: "87600h" } });

  /** Mounts an engine with a root of its own, and a role `mesh` that signs any workload. Returns the root's PEM. */
  async function mountCa(path: string, ttl = "87600h"): Promise<string> {
    await mount(path);
    await admin(`${path}/roles/mesh`, { allow_any_name: true, allowed_uri_sans: "spiffe://*", key_type: "any" });
    const root = await admin(`${path}/root/generate/internal`, { common_name: "osm.root", key_type: "ec", ttl });
    return root.data.certificate;
  }

  /** Returns the policy's name. */
  async function allow(path: string): Promise<string> {
    const name = path.replaceAll("/", "-");
    await admin(`sys/policies/acl/${name}`, { policy: `path "${path}" { capabilities = ["update"] }` });
    return name;
  }

  async function tokenFor(path: string, settings: object = {}): Promise<string> {
    return (await admin("auth/token/create", { policies: [await allow(path)], ...settings })).auth.client_token;
  }

  return { ...server, host, port, tlsPort, url, httpsCa, admin, mount, mountCa, allow, tokenFor };
}
