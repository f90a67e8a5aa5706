import { spawn } from "node:child_process";
import { once } from "node:events";
import {
  linkSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { createServer, type Socket } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { json } from "node:stream/consumers";
import { expect, onTestFinished, test, vi } from "vitest";
import { freePort } from "../../../shared/testing/ports.ts";
import type { LineBuffer } from "../log/line-buffer.ts";
import { exchange, sinkOptions } from "../testing/exchanges.ts";
import { fileTransport } from "./file.ts";
import { LineSink, MAX_QUEUED_BYTES } from "./line-sink.ts";
import { LogSpace } from "./log-space.ts";
import { Routes } from "./route.ts";
import { tcpTransport } from "./tcp.ts";

const until = (check: () => void) => vi.waitFor(check, { timeout: 20_000, interval: 20 });
const record = exchange();
const line = (text: string) => (_: unknown, out: LineBuffer) => {
  out.text(text);
  out.byte(0x0a);
};

function folder() {
  const path = mkdtempSync(join(tmpdir(), "postern-sink-"));
  onTestFinished(() => rmSync(path, { recursive: true }));
  return path;
}

test("a sink that takes nothing holds a bounded queue, counts its drops, and resumes with whole lines", async () => {
  const options = sinkOptions();
  const gate = Promise.withResolvers<void>();
  let written = "";
  const write = async (bytes: Buffer) => {
    await gate.promise;
    written += bytes;
  };
  const sink = new LineSink({ write }, options);
  for (let i = 0; i < 5000; i++) sink.add(record, line("x".repeat(1023)));
  const kept = MAX_QUEUED_BYTES / 1024;
  expect(options.counters.queueFull).toBe(5000 - kept);
  gate.resolve();
  await until(() => expect(options.counters.sent).toBe(kept));
  sink.add(record, line("after"));
  await until(() => expect(written).toBe(`${`${"x".repeat(1023)}\n`.repeat(kept)}after\n`));
});

test.each(["stuck", "gone"])("a reader of standard output that is %s holds nothing up", async (reader) => {
  const child = spawn(process.execPath, [join(import.meta.dirname, "../testing/flood.ts")]);
  onTestFinished(() => void child.kill());
  if (reader === "gone") child.stdout.destroy();
  const { sent, queueFull, sendFailed } = (await json(child.stderr)) as Record<string, number>;
  expect(sent).toBeLessThan(2000);
  expect(sent! + queueFull! + sendFailed!).toBe(10_000);
});

test("a TCP sink keeps its lines until the server is there, and dials again after it closes", async () => {
  let received = "";
  const sockets: Socket[] = [];
  const server = createServer((socket) => {
    sockets.push(socket);
    socket.on("data", (bytes) => {
      received += bytes;
    });
  });
  const port = await freePort();

  const options = sinkOptions();
  const sink = new LineSink(tcpTransport({ host: "127.0.0.1", port }, new Routes(vi.fn(), vi.fn())), options);
  onTestFinished(() => sink.close(0).then(() => void server.close()));
  sink.add(record, line("one"));
  await until(() => expect(options.warnings.join()).toContain("ECONNREFUSED"));
  server.listen(port, "127.0.0.1");
  await until(() => expect(received).toBe("one\n"));

  await once(sockets[0]!.end(), "close");
  sink.add(record, line("two"));
  await until(() => expect(received).toBe("one\ntwo\n"));
});

test("a log file is appended to, and never takes more than twice its limit", async () => {
  const logs = join(folder(), "new/logs");
  const transport = fileTransport(join(logs, "access.log"), [], new LogSpace(), 10);
  for (const text of ["aaaa\n", "bbbb\n", "cccc\n", "dddd\n", "eeee\n"]) await transport.write(Buffer.from(text));
  expect(readdirSync(logs).map((name) => readFileSync(join(logs, name), "utf8"))).toEqual(["eeee\n", "cccc\ndddd\n"]);
});

test("log files share one limit, and those written longest ago make room", async () => {
  const logs = folder();
  const space = new LogSpace(60);
  const write = (name: string) => fileTransport(join(logs, name), [], space, 10).write(Buffer.from("line\n"));
  const total = () => readdirSync(logs).reduce((sum, name) => sum + readFileSync(join(logs, name)).length, 0);
  writeFileSync(join(logs, "other"), "");
  writeFileSync(join(logs, "withdrawn.1"), "earlier\n");
  await write("withdrawn");
  const live = ["a", "b", "c", "d", "e"];
  for (let round = 0; round < 6; round++) {
    for (const name of live) {
      await write(name);
      expect(total()).toBeLessThanOrEqual(60);
    }
  }
  expect(readdirSync(logs)).toEqual(expect.arrayContaining([...live, "other"]));
  expect(readdirSync(logs).join()).not.toContain("withdrawn");
});

test("a log file cannot be one of the sidecar's own, by any name", async () => {
  const root = folder();
  const own = join(root, "own");
  mkdirSync(own);
  writeFileSync(join(own, "token"), "secret");
  writeFileSync(join(root, "program"), "secret", { mode: 0o755 });
  symlinkSync(own, join(root, "alias"));
  symlinkSync(join(own, "token"), join(root, "soft.log"));
  linkSync(join(own, "token"), join(root, "hard.log"));
  const refusals = {
    "own/token": "the sidecar's own files",
    "own/deeper/new.log": "the sidecar's own files",
    "alias/token": "the sidecar's own files",
    "soft.log": "symbolic link",
    "hard.log": "not an ordinary file",
    program: "not an ordinary file",
  };
  for (const [path, why] of Object.entries(refusals)) {
    await expect(fileTransport(join(root, path), [own], new LogSpace()).write(Buffer.from("x\n"))).rejects.toThrow(why);
  }
  expect(readdirSync(own)).toEqual(["token"]);
  expect(readFileSync(join(own, "token"), "utf8")).toBe("secret");
});
