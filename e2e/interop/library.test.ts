// The built entry points on the oldest Node that they support. Unlike the programs, they get no Node 24 of their own.
import { execFile } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished, test } from "vitest";
import { readCertificates } from "../../shared/pki/files.ts";
import { scratchFolder } from "../../shared/pki/on-demand/testing/index.ts";
import { makeCa } from "../../shared/pki/testing/index.ts";
import { peersCache } from "../peers/path.ts";
import { startPebble } from "./testing/pebble.ts";

const run = promisify(execFile);
const NODE_20 = join(peersCache, "node20/bin/node");

async function output(node: string, program: string, input: object, env = {}) {
  const args = [join(import.meta.dirname, "library", program), JSON.stringify(input)];
  return (await run(node, args, { env: { ...process.env, ...env }, timeout: 120_000 })).stdout;
}

test("nothing that they import needs a language newer than Node 20's", async () => {
  const tsc = join(import.meta.dirname, "../../node_modules/.bin/tsc");
  const checked = await run(tsc, ["--project", join(import.meta.dirname, "library")]).catch((error) => error);
  expect(checked).toEqual({ stdout: "", stderr: "" });
});

test("on Node 20, a server gets an ACME certificate on first use, under the preferred root", async () => {
  const { server, httpPort, roots, close } = await startPebble();
  onTestFinished(close);
  const preferredChain = readCertificates(roots[1])[0]!.subject.commonName;
  const input = { server, httpPort, preferredChain, root: roots[1], folder: scratchFolder() };
  expect(await output(NODE_20, "certificates.mjs", input)).toBe("served\n");
});

test.each([
  [20, NODE_20],
  [24, process.execPath],
])("on Node %i, the default roots include NODE_EXTRA_CA_CERTS", async (_, node) => {
  const ca = makeCa();
  const NODE_EXTRA_CA_CERTS = join(scratchFolder(), "ca.pem");
  writeFileSync(NODE_EXTRA_CA_CERTS, ca.cert);
  const { cert, key } = ca.leaf({ ipAddresses: ["127.0.0.1"] });
  expect(await output(node, "default-roots.mjs", { cert, key }, { NODE_EXTRA_CA_CERTS })).toBe("trusted\n");
});
