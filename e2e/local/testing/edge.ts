// A `postern edge` process, and a client for it.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { connect } from "node:tls";
import { onTestFinished } from "vitest";
import { parseCertificate } from "../../../shared/pki/certificate.ts";
import { GiveUp, waitFor } from "./wait.ts";

/** Resolves once it listens. It is killed when the test ends. */
export async function startEdge(args: string[]) {
  const child = spawn(process.execPath, [join(import.meta.dirname, "../../../bin/postern"), "edge", ...args]);
  const exited = once(child, "close").then(([status]) => status as number | null);
  const edge = { stdout: "", stderr: "", exited, signal: (name: NodeJS.Signals) => child.kill(name) };
  child.stdout.on("data", (chunk) => (edge.stdout += chunk));
  child.stderr.on("data", (chunk) => (edge.stderr += chunk));
  onTestFinished(async ({ task }) => {
    child.kill("SIGKILL");
    await exited;
    if (task.result?.state === "fail") console.error(edge.stderr);
  });
  await waitFor("the edge to listen", () => {
    if (edge.stderr.includes('"listening"')) return true;
    if (child.exitCode !== null) throw new GiveUp(edge.stderr);
  });
  return edge;
}

/** One GET on a new connection, with the server's certificate verified by node:tls. */
export async function visit(port: number, servername: string, ca: string, host = "127.0.0.1") {
  const socket = connect({ host, port, servername, ca, ALPNProtocols: ["h2", "http/1.1"], timeout: 30_000 });
  socket.on("timeout", () => socket.destroy(new Error("timed out")));
  await once(socket, "secureConnect");
  const certificate = parseCertificate(socket.getPeerCertificate().raw);
  socket.write(`GET / HTTP/1.1\r\nHost: ${servername}\r\nConnection: close\r\n\r\n`);
  const answer = await text(socket);
  if (!answer.startsWith("HTTP/1.1 200")) throw new Error(`the answer was ${JSON.stringify(answer)}`);
  return { certificate, answer };
}
