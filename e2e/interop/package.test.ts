// The package as users get it: installed into an empty folder, and run on their own Node.
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { copyFileSync, existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, dirname, join } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll, expect, test } from "vitest";
import { stringify } from "yaml";
import { call, service, startApp, waitFor, workload } from "../local/testing/index.ts";
import { peersCache } from "../peers/path.ts";

const CHECKOUT = join(import.meta.dirname, "../..");
const NODES = { 20: join(peersCache, "node20/bin"), 24: dirname(process.execPath) };
const scratch = mkdtempSync(join(tmpdir(), "postern-package-"));
const sources = {};

const run = async (program, args, options) => (await promisify(execFile)(program, args, options)).stdout;

beforeAll(async () => {
  await run("npm", ["pack", "--ignore-scripts", "--pack-destination", scratch], { cwd: CHECKOUT });
  sources.tarball = join(scratch, readdirSync(scratch)[0]);
  sources.git = `git+file://${CHECKOUT}`;
});

afterAll(() => rmSync(scratch, { recursive: true }));

test.concurrent.each([
  { source: "tarball", node: 20, compiler: true },
  { source: "tarball", node: 24, compiler: false },
  { source: "git", node: 20, compiler: false },
  { source: "git", node: 24, compiler: true },
])("from $source on Node $node, C compiler: $compiler", { timeout: 600_000 }, async ({ source, node, compiler }) => {
  const cwd = join(scratch, `${source}-${node}`);
  const ownPath = process.env.PATH.split(delimiter).filter((folder) => !folder.startsWith(CHECKOUT));
  const env = { ...process.env, PATH: [NODES[node], ...ownPath].join(delimiter), CC: compiler ? "cc" : "no-compiler" };
  const here = (program, ...args) => run(program, args, { cwd, env });
  mkdirSync(cwd);
  writeFileSync(join(cwd, "package.json"), "{}");
  expect(await here("node", "--version")).toMatch(`v${node}.`);
  await here("npm", "install", "--prefer-offline", "--no-audit", "--no-fund", sources[source]);

  const installed = (path) => existsSync(join(cwd, "node_modules", path));
  expect(["@aws-sdk", "@azure", "typescript"].filter(installed)).toEqual([]);
  expect(installed("postern-mesh/build/postern.node")).toBe(compiler);
  expect(installed("postern-mesh/charts/postern/Chart.yaml")).toBe(true);
  console.log(
    `installed from ${source}:\n${await here("du", "-shc", `node_modules/node-linux-${process.arch}`, "node_modules")}`,
  );

  copyFileSync(join(import.meta.dirname, "package/consumer.mts"), join(cwd, "consumer.mts"));
  const strict = ["--strict", "--module", "nodenext", "--target", "es2022", "--types", "node"];
  await here(join(CHECKOUT, "node_modules/.bin/tsc"), ...strict, "consumer.mts");
  expect(await here("node", "consumer.mjs")).toBe("hello X25519MLKEM768 bad_certificate function\n");

  const [demo, said] = await Promise.all([here("node_modules/.bin/osm", "demo"), meshTwoPrograms(cwd, env)]);
  expect(demo).toContain("Done");
  expect(said.match(/encrypted in JavaScript/g) ?? []).toHaveLength(compiler ? 0 : 1);
});

/** Returns all that `postern local` wrote to standard error. */
async function meshTwoPrograms(cwd, env) {
  const app = await startApp("api");
  const web = await workload("web-1", { calls: ["api:80"] });
  const api = await workload("api-1", { serves: [app.port] });
  const items = [web.manifest, api.manifest, service("api", [{ port: 80, targetPort: app.port }])];
  mkdirSync(join(cwd, "mesh"));
  writeFileSync(join(cwd, "mesh/mesh.yaml"), stringify({ apiVersion: "v1", kind: "List", items }));
  const mesh = spawn("node_modules/.bin/postern", ["local", "mesh"], { cwd, env, stdio: ["ignore", "ignore", "pipe"] });
  const [said, exited] = [mesh.stderr.toArray(), once(mesh, "exit")];
  try {
    await waitFor("a call through the mesh", async () => (await call(web.outbound())).status === 200);
  } finally {
    mesh.kill();
    await app.close();
  }
  expect(await exited).toEqual([0, null]);
  return (await said).join("");
}
