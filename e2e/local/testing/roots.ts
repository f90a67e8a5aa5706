// Roots as tests write and watch them, and a TCP stream that stays open.
import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import { connect as connectTls } from "node:tls";
import type { Store } from "../../../controller/store/store.ts";
import { MeshRootCertificate } from "../../../shared/api/mesh-root-certificate.ts";
import { createCsr } from "../../../shared/pki/csr.ts";
import { certificatesToPem, privateKeyToPem } from "../../../shared/pki/files.ts";
import { createTresorIssuer } from "../../../shared/pki/issuers/tresor.ts";
import { generateKey, readKeyPair } from "../../../shared/pki/keys.ts";
import { type Manifest, resource } from "./manifests.ts";

export function rootManifest(name: string, role: string, spec: object = {}): Manifest {
  const provider = { tresor: { ca: { secretRef: { name: `${name}-ca`, namespace: "osm-system" } } } };
  return resource("MeshRootCertificate", name, { role, provider, ...spec }, "osm-system");
}

export function caSecret(name: string, { cert, key }: { cert: string; key: string }): Manifest {
  const metadata = { name, namespace: "osm-system" };
  return { apiVersion: "v1", kind: "Secret", metadata, stringData: { "ca.crt": cert, "private.key": key } };
}

/** Undefined until the controller has seen the latest spec. */
export async function rootStatus(store: Store, name: string) {
  const mrc = await store.fetch(MeshRootCertificate, "osm-system", name);
  if (!mrc?.status || mrc.status.observedGeneration !== mrc.metadata.generation) return undefined;
  const ready = mrc.status.conditions!.find(({ type }) => type === "Ready")!;
  return { ...mrc.status, ready: ready.status === "True", message: ready.message };
}

/** What someone with the CA's key could make: a certificate for `shop/web`. */
export async function certificateFrom(ca: { cert: string; key: string }, uri = "spiffe://cluster.local/web/shop") {
  const key = await generateKey();
  const issuer = createTresorIssuer(readKeyPair(ca.cert, ca.key));
  const chain = await issuer.issue({ csr: createCsr(key, { uris: [uri] }), lifetimeMs: 3_600_000 });
  return { cert: certificatesToPem(chain), key: privateKeyToPem(key) };
}

/** The first line of a sidecar's answer to OpenSSL with this certificate, or the error. */
export function callWith(pair: { cert: string; key: string }, port: number, servername: string, host = "127.0.0.1") {
  return new Promise<string>((resolve) => {
    const socket = connectTls({ host, port, servername, ...pair, rejectUnauthorized: false, ALPNProtocols: ["osm"] });
    socket.write(`GET / HTTP/1.1\r\nHost: ${servername}\r\nConnection: close\r\n\r\n`);
    socket.once("data", (bytes) => resolve(String(bytes).split("\r\n")[0]!));
    socket.on("error", (error) => resolve(error.message)).on("close", () => resolve("closed"));
  });
}

export async function startEcho() {
  const sockets = new Set<Socket>();
  const server = createServer((socket) => {
    sockets.add(socket);
    socket.on("error", () => {}).pipe(socket);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    port: (server.address() as AddressInfo).port,
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}

/** A connection to an echo server. `echoes` says whether it still carries bytes. */
export async function openStream(port: number) {
  const socket = connect(port, "127.0.0.1").on("error", () => {});
  const closed = new Promise<false>((resolve) => socket.once("close", () => resolve(false)));
  const echoes = () =>
    Promise.race([closed, new Promise((resolve) => socket.once("data", () => resolve(true)).write("x"))]);
  if (!(await echoes())) throw new Error("the stream did not open");
  return { echoes, closed, [Symbol.dispose]: () => void socket.destroy() };
}
