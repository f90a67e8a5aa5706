// Builds the C addon with the system's compiler. Postern runs without it, more slowly, so a failure is only a warning.
// usage: node scripts/addon.mjs [OUTPUT [COMPILER FLAGS...]]
import { spawnSync } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, renameSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("..", import.meta.url));
const [output = join(root, "build/postern.node"), ...extraFlags] = process.argv.slice(2);

/** Those of the Node 24 that npm installed, wherever it put it, or else the running Node's. */
function findHeaders() {
  const modules = createRequire(import.meta.url).resolve.paths("node") ?? [];
  const packages = ["node", "node-bin"].map((prefix) => `${prefix}-${process.platform}-${process.arch}`);
  return [...modules.flatMap((folder) => packages.map((name) => join(folder, name))), join(process.execPath, "../..")]
    .map((folder) => join(folder, "include/node"))
    .find((folder) => existsSync(join(folder, "node_api.h")));
}

/** Returns what went wrong, if anything did. */
function build() {
  const headers = findHeaders();
  if (!headers) return "Node's headers are not installed";
  mkdirSync(dirname(output), { recursive: true });
  // A running process may have the old file mapped, so it is replaced rather than overwritten.
  const temporary = `${output}.${process.pid}`;
  const [compiler, ...compilerFlags] = (process.env.CC || "cc").trim().split(/\s+/);
  const flags = ["-O2", "-Wall", "-Wextra", "-fPIC", "-shared", "-fvisibility=hidden", "-fstack-protector-strong"];
  // N-API and OpenSSL come from the Node that loads the addon. Binding now makes a Node without them fail at load.
  const linking = process.platform === "darwin" ? ["-undefined", "dynamic_lookup"] : ["-Wl,-z,now"];
  const folder = join(root, "shared/crypto/addon");
  const sources = readdirSync(folder).flatMap((name) => (name.endsWith(".c") ? join(folder, name) : []));
  const files = ["-isystem", headers, "-o", temporary, ...sources];
  const { error, status } = spawnSync(compiler, [...compilerFlags, ...flags, ...linking, ...extraFlags, ...files], {
    stdio: "inherit",
  });
  if (status !== 0) return error ? `cannot run ${compiler} (${error.code})` : `${compiler} failed`;
  renameSync(temporary, output);
}

const problem = build();
if (problem) {
  console.warn(`warning: the native addon was not built: ${problem}. TLS records will be encrypted in JavaScript.`);
}
