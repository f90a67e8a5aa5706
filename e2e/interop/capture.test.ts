// The init step on the real kernel, each time in a network namespace of its own with no way out.
import { spawnSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { peer } from "../peers/path.ts";

const INIT = `${process.execPath} ${join(import.meta.dirname, "../../dist/sidecar/capture/main.js")}`;

// Every address dialled is on a veth pair whose far end has none, so an uncaptured call gets no answer.
const NETWORK = `
  ip link set lo up; ip link add pod0 type veth peer name far0; ip link set pod0 up; ip link set far0 up
  ip addr add 198.18.7.1/24 dev pod0; ip addr add 2001:2:0:7::1/64 dev pod0 nodad`;

/** Prints, for each destination, whether the outbound listener got the call. */
const DIAL = `${process.execPath} --input-type=module -e '
  import { connect, createServer } from "node:net";
  createServer((socket) => socket.destroy()).listen(15001);
  const dial = (destination) => new Promise((resolve) => {
    const [host, port] = destination.split(",");
    connect({ host, port, timeout: 1500 }, () => resolve("captured"))
      .on("timeout", () => setImmediate(resolve, "passed"))
      .on("error", ({ code }) => resolve(code === "ECONNREFUSED" ? "refused" : "passed"));
  });
  console.log((await Promise.all(process.argv.slice(1).map(dial))).join(" "));
  process.exit();'`;

/** `unsupported` holds shell patterns for the calls that this kernel is to lack, as `<backend> <arguments>`. */
function inNamespace(script, settings = {}, unsupported = "nothing") {
  const folder = mkdtempSync(join(tmpdir(), "postern-capture-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  for (const backend of ["nft", "legacy"]) {
    const name = `xtables-${backend}-multi`;
    const wrapper = `#!/bin/sh\ncase "${backend} $*" in ${unsupported}) echo unsupported >&2; exit 1;; esac\nexec ${peer(name)} "$@"\n`;
    writeFileSync(join(folder, name), wrapper, { mode: 0o755 });
  }
  const none = {
    inboundPortExclusions: [],
    outboundPortExclusions: [],
    outboundRangeExclusions: [],
    outboundRangeInclusions: [],
    interfaceExclusions: [],
  };
  const env = {
    PATH: `${folder}:${dirname(peer("iptables-nft"))}:${process.env.PATH}`,
    POSTERN_CAPTURE: JSON.stringify({ ...none, ...settings }),
  };
  const { status, stdout, stderr } = spawnSync(peer("unshare"), ["--net", "sh", "-ec", `${NETWORK}\n${script}`], {
    env,
    encoding: "utf8",
  });
  return { status, stdout: stdout.trim(), stderr };
}

test.each([
  ["nft", "nothing"],
  ["legacy", "nft*"],
])("with %s, both families are captured, and a second run changes nothing", (backend, unsupported) => {
  const rules = `iptables-${backend} -t nat -S; ip6tables-${backend} -t nat -S; echo ==`;
  const { stdout } = inNamespace(
    `${INIT}; ${rules}; ${INIT}; ${rules}; ${DIAL} 198.18.7.9,80 2001:2:0:7::9,80`,
    {},
    unsupported,
  );
  const [first, second, dialled] = stdout.split("==").map((part) => part.trim());
  expect(first).toContain("-A OUTPUT -p tcp -j OSM_PROXY_OUTBOUND");
  expect(second).toBe(first);
  expect(dialled).toBe("captured captured");
});

test("excluded ports and ranges pass, and an IPv4 inclusion list leaves IPv6 captured", () => {
  const settings = {
    outboundPortExclusions: [22],
    outboundRangeExclusions: ["198.18.7.8/32"],
    outboundRangeInclusions: ["198.18.7.0/28"],
  };
  const { stdout } = inNamespace(
    `${INIT}; ${DIAL} 198.18.7.9,80 198.18.7.9,22 198.18.7.8,80 198.18.7.99,80 2001:2:0:7::9,80`,
    settings,
  );
  expect(stdout).toBe("captured passed passed passed captured");
});

test("an excluded interface passes", () => {
  expect(inNamespace(`${INIT}; ${DIAL} 198.18.7.9,80`, { interfaceExclusions: ["pod0"] }).stdout).toBe("passed");
});

test("the sidecar's own calls pass, but not those of an app that has only its UID", () => {
  const as = (group) =>
    `setpriv --reuid 1500 --regid ${group} --clear-groups bash -c 'timeout 2 bash -c "exec 3<>/dev/tcp/198.18.7.9/80" 2>&1 | grep -c refused' || true`;
  // Nothing listens on the outbound port, so a captured call is refused at once.
  expect(inNamespace(`${INIT}; ${as(61500)}; ${as(1500)}`).stdout).toMatch(/^0\n[1-9]$/);
});

test("where IPv6 cannot be redirected it is refused, with a warning", () => {
  const { stdout, stderr } = inNamespace(`${INIT}; ${DIAL} 198.18.7.9,80 2001:2:0:7::9,80`, {}, "*ip6tables*nat");
  expect(stdout).toBe("captured refused");
  expect(stderr).toContain("TCP over IPv6 is refused in this pod");
});

test.each(["*", "*ip6tables*"])("the step fails, saying why, when the kernel lacks %s", (unsupported) => {
  expect(inNamespace(INIT, {}, unsupported)).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/cannot capture.*unsupported.*fix/),
  });
});
