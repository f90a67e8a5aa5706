import { execFile } from "node:child_process";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { peer } from "../peers/path.ts";

const run = promisify(execFile);

test("the addon finds where a redirected connection was going: IPv4, IPv4 on a dual-stack listener, and IPv6", async () => {
  const script = join(import.meta.dirname, "tls/redirected.ts");
  const { stdout } = await run(peer("unshare"), ["--net", process.execPath, script]);
  expect(JSON.parse(stdout)).toEqual([
    { address: "127.0.0.9", port: 80 },
    { address: "127.0.0.9", port: 81 },
    { address: "::1", port: 80 },
  ]);
});
