// Other people's clients and servers, through a real local mesh.
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { afterAll, describe, expect, onTestFinished, test } from "vitest";
import { brief } from "../local/differential/dialogue.ts";
import { pattern } from "../local/differential/scenario.ts";
import { freePort, service, startApp, startMesh, waitFor, workload } from "../local/testing/index.ts";
import { peer } from "../peers/path.ts";

const dir = mkdtempSync(join(tmpdir(), "postern-protocols-"));
const BIG = pattern(5_000_000);
const bigFile = join(dir, "big");
writeFileSync(bigFile, BIG);
writeFileSync(join(dir, "index.html"), "hello from nghttpd\n");

const servers = [];
async function serve(program, args) {
  const port = await freePort();
  // With a lifetime, so that a failed set-up leaves nothing running.
  servers.push(spawn(peer("timeout"), ["900", peer(program), ...args(`${port}`)], { cwd: dir, stdio: "ignore" }));
  await waitFor(`${program} to listen`, async () => {
    const socket = connect(port, "127.0.0.1");
    await once(socket, "connect");
    return socket.destroy();
  });
  return port;
}

async function run(program, ...args) {
  const options = { encoding: "latin1", maxBuffer: 1 << 26, timeout: 170_000, env: { no_proxy: "*" } };
  const { stdout } = await promisify(execFile)(peer(program), args.map(String), options).catch((error) => {
    throw new Error(`${error.message}\n${error.stdout.slice(-1500)}`);
  });
  return stdout;
}

/** Answers at once, and closes later: a close with the upload unread is a reset, which races curl's next write. */
function refuseEarly(request, response) {
  response.writeHead(413, { connection: "close", "content-length": 9 }).write("too large");
  request.resume().on("end", () => response.end());
}

const http1 = await startApp((request, response) => {
  if (request.url === "/early") refuseEarly(request, response);
  else request.pipe(response.setHeader("X-Version", request.httpVersion));
});
const nghttpd = (...flags) =>
  serve("nghttpd", (port) => ["--no-tls", "--address=127.0.0.1", "-d", dir, ...flags, port]);
const redis = () => serve("redis-server", (port) => ["--port", port, "--bind", "127.0.0.1", "--save", ""]);
const files = await nghttpd();
const nghttpx = await serve("nghttpx", (port) => [
  `--frontend=127.0.0.1,${port};no-tls`,
  `--backend=127.0.0.1,${files};;proto=h2`,
  "--conf=/dev/null",
  "--single-process",
]);
const ports = {
  upgrading: { port: nghttpx, appProtocol: "http" },
  http1: { port: http1.port, appProtocol: "http" },
  files: { port: files, appProtocol: "http" },
  echo: { port: await nghttpd("--echo-upload", "--trailer=x-sum: 1", "--padding=100", "--window-bits=14") },
  "declared tcp": { port: await redis(), appProtocol: "tcp" },
  undeclared: { port: await redis() },
};
const all = Object.values(ports);
const api = await workload("api-1", { serves: all.map(({ port }) => port) });
const web = await workload("web-1", { calls: all.map(({ port }) => `api:${port}`) });
const mesh = await startMesh([api, web, service("api", all)]);
const meshed = (name) => web.outbound(`api:${ports[name].port}`);
const url = (name, path = "/") => `http://127.0.0.1:${meshed(name)}${path}`;

afterAll(async () => {
  await mesh.close();
  await http1.close();
  for (const server of servers) server.kill();
  rmSync(dir, { recursive: true });
});

test("h2spec passes, strict cases included", async () => {
  const report = await run("h2spec", "--host=127.0.0.1", `--port=${meshed("files")}`, "--strict", "--timeout=20");
  expect(report).toMatch(/^(\d{3}) tests, \1 passed, 0 skipped, 0 failed$/m);
  expect(mesh.stderr).not.toContain("PosternFault");
});

describe("curl sees the same as it does directly", () => {
  const upload = ["--data-binary", `@${bigFile}`];
  test.each([
    ["with HTTP/1.0", "http1", "/", ["--http1.0", "--data", "hello"]],
    ["uploading after 100 Continue", "http1", "/", upload],
    ["uploading in chunks", "http1", "/", [...upload, "-H", "Transfer-Encoding: chunked"]],
    ["when an upload is refused early", "http1", "/early", upload],
    ["offering an upgrade to h2c", "http1", "/", ["--http2"]],
    ["having that upgrade accepted", "upgrading", "/", ["--http2"]],
    ["taking the app for a proxy", "http1", "/", ["--request-target", "http://elsewhere.test/a"]],
    ["downloading over HTTP/2", "files", "/big", ["--http2-prior-knowledge"]],
    ["with HEAD over HTTP/2", "files", "/big", ["--http2-prior-knowledge", "--head"]],
    ["uploading over HTTP/2", "echo", "/", ["--http2-prior-knowledge", ...upload]],
  ])("%s", async (_, name, path, flags) => {
    const seenAt = async (port) => {
      const output = await run("curl", "-sS", "--include", ...flags, `http://127.0.0.1:${port}${path}`);
      // Dates differ from run to run.
      return brief(output.replace(/^(date|last-modified): .*\r\n/gim, ""));
    };
    expect(await seenAt(meshed(name))).toBe(await seenAt(ports[name].port));
  });
});

describe("nghttp2", () => {
  test("downloads through small windows, with padding, priorities and CONTINUATION frames", async () => {
    const flags = ["--window-bits=12", "--connection-window-bits=13", "--padding=200", "--continuation", "-c0"];
    expect(brief(await run("nghttp", ...flags, url("files", "/big")))).toBe(brief(BIG));
  });

  test("gets an upload back, with trailers each way", async () => {
    expect(brief(await run("nghttp", "--trailer=x-sent: 1", "-d", bigFile, url("echo")))).toBe(brief(BIG));
    expect(await run("nghttp", "-vn", url("echo"))).toMatch(/recv \(stream_id=\d+\) x-sum: 1/);
  });

  test("upgrades from HTTP/1.1, and goes on with more streams", async () => {
    expect(brief(await run("nghttp", "--upgrade", url("upgrading", "/big")))).toBe(brief(BIG));
    const both = await run("nghttp", "--upgrade", url("upgrading"), url("upgrading", "/index.html"));
    expect(both).toBe("hello from nghttpd\n".repeat(2));
  });

  test("h2load has 5,000 requests answered, 400 at a time", async () => {
    const report = await run("h2load", "-n5000", "-c4", "-m100", url("files"));
    expect(report).toContain("5000 succeeded, 0 failed");
    expect(report).toContain("5000 2xx");
  });
});

describe.each(["declared tcp", "undeclared"])("Redis on its %s port", (name) => {
  const cli = (...args) => run("redis-cli", "-h", "127.0.0.1", "-p", meshed(name), ...args);

  test("keeps a large binary value", async () => {
    await cli("eval", "return redis.call('set', 'key', string.rep('a\\0\\r\\n', 1000000))", 0);
    expect(brief(await cli("--raw", "get", "key"))).toBe(brief(`${"a\0\r\n".repeat(1_000_000)}\n`));
  });

  test("counts pipelined and inline commands from many clients", async () => {
    await run(
      "redis-benchmark",
      "-h",
      "127.0.0.1",
      "-p",
      meshed(name),
      "-c",
      10,
      "-n",
      1600,
      "-P",
      16,
      "-t",
      "ping,incr",
    );
    expect(await cli("get", "counter:__rand_int__")).toBe("1600\n");
  });

  test("pushes to a subscriber", async () => {
    const subscriber = spawn(peer("redis-cli"), ["-h", "127.0.0.1", "-p", `${meshed(name)}`, "subscribe", "news"]);
    onTestFinished(() => void subscriber.kill());
    let heard = "";
    subscriber.stdout.on("data", (bytes) => {
      heard += bytes;
    });
    await waitFor("the subscription", async () => (await cli("publish", "news", "extra")) === "1\n");
    await waitFor("the message", () => heard.includes("extra"));
  });

  test("sends a replica its snapshot", async () => {
    const file = join(dir, "copy.rdb");
    await cli("config", "set", "repl-diskless-sync-delay", 0);
    await cli("--rdb", file);
    expect(readFileSync(file, "latin1")).toMatch(/^REDIS\d{4}/);
  });
});
