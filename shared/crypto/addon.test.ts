import { execFile } from "node:child_process";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";

const node = (args: string[], env = {}) =>
  promisify(execFile)(process.execPath, args, { cwd: import.meta.dirname, env: { ...process.env, ...env } });

/** Makes a mutual handshake in a process of its own, and prints what it exchanged and whether it used @noble. */
const HANDSHAKE = `
  import { registerHooks } from "node:module";
  let noble = false;
  registerHooks({ load: (url, context, next) => ((noble ||= url.includes("@noble")), next(url, context)) });
  const { handshake, mutual } = await import("../tls/testing/pair.ts");
  const { client, server } = mutual();
  console.log(...handshake(client, server).exchange(), noble);`;

test("the addon checks every argument, and keeps its keys apart", async () => {
  expect((await node(["testing/addon-checks.ts"])).stdout).toContain("passed");
});

test("with the addon, a handshake loads nothing of @noble", async () => {
  expect(await node(["--input-type=module", "-e", HANDSHAKE])).toEqual({ stdout: "ping pong false\n", stderr: "" });
});

test("with an addon that cannot load, records fall back to @noble, with one warning", async () => {
  const { stdout, stderr } = await node(["--input-type=module", "-e", HANDSHAKE], {
    POSTERN_ADDON: import.meta.filename,
  });
  expect(stdout).toBe("ping pong true\n");
  expect(stderr.match(/POSTERN_NO_ADDON/g)).toHaveLength(1);
});

test("failing to build the addon is only a warning", async () => {
  const { stderr } = await node(["../../scripts/addon.mjs", join(tmpdir(), "never.node")], { CC: "no-such-compiler" });
  expect(stderr).toContain("warning: the native addon was not built: cannot run no-such-compiler");
});
