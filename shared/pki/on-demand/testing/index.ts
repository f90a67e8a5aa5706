// What tests of certificates in use have in common.
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import type { AddressInfo, Server } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { type ConnectionOptions, connect, type TLSSocket } from "node:tls";
import { onTestFinished, vi } from "vitest";
import { createLogger } from "../../../log.ts";
import { parseCertificate } from "../../certificate.ts";

export function scratchFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), "postern-certificates-"));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export function recordingLog() {
  const lines: string[] = [];
  return { log: createLogger("test", (line) => lines.push(line)), text: () => lines.join("") };
}

export function eventually<T>(check: () => T | Promise<T>): Promise<T> {
  return vi.waitFor(check, { timeout: 25_000, interval: 20 });
}

/** Listens on loopback until the test ends. */
export async function serve(server: Server): Promise<number> {
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return (server.address() as AddressInfo).port;
}

/** A verified connection by node:tls, which lasts until the test ends. */
export async function dial(port: number, options: ConnectionOptions): Promise<TLSSocket> {
  const socket = connect({ host: "127.0.0.1", port, ...options });
  onTestFinished(() => void socket.destroy());
  await once(socket, "secureConnect");
  return socket.on("error", () => {});
}

/** The certificate that a server presents. */
export async function presented(port: number, options: ConnectionOptions) {
  const socket = await dial(port, options);
  const certificate = parseCertificate(socket.getPeerCertificate().raw);
  socket.end();
  return certificate;
}
