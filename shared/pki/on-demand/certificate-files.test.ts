import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { makeCa } from "../testing/index.ts";
import { CertificateFiles, MemoryCache } from "./index.ts";
import { eventually, recordingLog, scratchFolder } from "./testing/index.ts";

const ca = makeCa().intermediate();
const leaf = (options = {}) => ca.leaf({ dnsNames: ["shop.test"], ...options });

async function setUp() {
  const folder = scratchFolder();
  const { log, text } = recordingLog();
  const options = { cert: join(folder, "tls.crt"), key: join(folder, "tls.key"), backup: new MemoryCache(), log };
  const write = (pair: { cert: string | Buffer; key: string | Buffer }) => {
    writeFileSync(options.cert, pair.cert);
    writeFileSync(options.key, pair.key);
  };
  const first = leaf();
  write(first);
  const files = await CertificateFiles.open(options);
  onTestFinished(() => files.close());
  return { files, first, write, options, logged: text, served: async () => (await files.get()).chain };
}

test("a change is followed unprompted", async () => {
  const { write, served } = await setUp();
  const next = leaf();
  write(next);
  await eventually(async () => expect(await served()).toEqual(next.chain));
});

test("SIGHUP reloads", async () => {
  const { files, write, served } = await setUp();
  await files.close();
  onTestFinished(files.reloadOnHangup());
  const next = leaf();
  write(next);
  process.emit("SIGHUP");
  await eventually(async () => expect(await served()).toEqual(next.chain));
});

test("files saved on Windows, with the chain upside down, give the same pair", async () => {
  const { files, write, served } = await setUp();
  const next = leaf();
  const windows = (text: string) => Buffer.from(`\ufeff${text.replaceAll("\n", "\r\n")}`, "utf16le");
  write({ cert: windows(ca.cert + next.cert), key: windows(next.key) });
  await files.reload();
  expect(await served()).toEqual(next.chain);
});

const [good, expired, early] = [
  leaf(),
  leaf({ notAfter: Date.now() - 1000 }),
  leaf({ notBefore: Date.now() + 3_600_000 }),
];

test.each([
  ["another certificate's key", { cert: good.cert, key: expired.key }, "does not belong"],
  ["a half-written file", { cert: good.cert.slice(0, 300), key: good.key }, "files are bad"],
  ["an expired certificate", expired, "is valid only from"],
  ["one that is not valid yet", early, "is valid only from"],
])("%s leaves the old pair in use, and is reported once", async (_, pair, why) => {
  const { files, first, write, served, logged } = await setUp();
  write(pair);
  await files.reload();
  await files.reload();
  expect(await served()).toEqual(first.chain);
  expect(logged().split(why)).toHaveLength(2);
  write(good);
  await files.reload();
  expect(await served()).toEqual(good.chain);
});

test("a start with bad files serves the backup, and fails without one", async () => {
  const { files, first, options } = await setUp();
  await files.close();
  rmSync(options.key);
  const restarted = await CertificateFiles.open(options);
  await restarted.close();
  expect((await restarted.get()).chain).toEqual(first.chain);
  await expect(CertificateFiles.open({ ...options, backup: undefined })).rejects.toThrow(/tls\.key.*ENOENT/);
});
