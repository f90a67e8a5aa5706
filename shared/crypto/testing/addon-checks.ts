// The addon's tests, as a plain script, so that `make addon-sanitize` can run the very same under AddressSanitizer.
import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { once } from "node:events";
import { type AddressInfo, connect, createServer } from "node:net";
import { Worker } from "node:worker_threads";
import { addon } from "../addon.ts";

if (addon instanceof Error) throw addon;
const loose = addon as unknown as Record<string, (...args: unknown[]) => unknown>;

/** Storage of its own, so that the sanitizer sees where it ends. */
const bytes = (length: number) => new Uint8Array(new ArrayBuffer(length));
const NOT_OFFSETS = [-1, 0.5, Number.NaN, Infinity, 2 ** 53, 2 ** 64, "1", 1n, null, undefined, {}];
const NOT_BYTES = ["x".repeat(99), 99, null, undefined, { length: 99 }, new ArrayBuffer(99), Array(99).fill(0)];
const detached = bytes(99);
structuredClone(detached.buffer, { transfer: [detached.buffer] });

function refusesEach(name: string, good: unknown[], position: number, bad: unknown[]) {
  for (const value of bad) {
    assert.throws(() => loose[name]!(...good.with(position, value)), RangeError, `${name}, argument ${position}`);
  }
}

for (const [cipher, keyLength] of [16, 32, 32].entries()) {
  const making = [cipher, bytes(keyLength), bytes(12)] as const;
  refusesEach("createKey", [...making], 0, [...NOT_OFFSETS, 3]);
  refusesEach("createKey", [...making], 1, [...NOT_BYTES, bytes(keyLength - 1), bytes(keyLength + 1)]);
  refusesEach("createKey", [...making], 2, [...NOT_BYTES, bytes(11), bytes(13)]);
  const key = addon.createKey(...making);

  for (const length of [0, 1, 15, 16, 17, 255, 16_385]) {
    const buffer = bytes(5 + length + 16).fill(7);
    addon.seal(key, buffer, 0, 5, 5 + length, Number.MAX_SAFE_INTEGER);
    assert.equal(addon.open(key, buffer.slice(), 0, 5, 5 + length, 0), false);
    assert.equal(addon.open(key, buffer, 0, 5, 5 + length, Number.MAX_SAFE_INTEGER), true);
    assert.ok(buffer.subarray(0, -16).every((byte) => byte === 7));
  }
  for (const name of ["seal", "open"]) {
    const buffer = bytes(99);
    const good = [key, buffer, 2, 5, 83, 0];
    refusesEach(name, good, 0, [...NOT_OFFSETS, key + 1, 2 ** 32 - 1]);
    refusesEach(name, good, 1, [...NOT_BYTES, detached, bytes(98), bytes(200).subarray(0, 98)]);
    refusesEach(name, good, 2, [...NOT_OFFSETS, 6]);
    refusesEach(name, good, 3, [...NOT_OFFSETS, 1, 84]);
    refusesEach(name, good, 4, [...NOT_OFFSETS, 4, 84, 2 ** 31 - 1, 2 ** 32 - 8, 2 ** 32 + 83]);
    refusesEach(name, good, 5, NOT_OFFSETS);
    assert.throws(() => loose[name]!(), RangeError);
    assert.deepEqual(buffer, bytes(99));
  }

  addon.destroyKey(key);
  assert.throws(() => loose.destroyKey!(key), RangeError);
  assert.throws(() => loose.seal!(key, bytes(16), 0, 0, 0, 0), RangeError);
}

// The table grows and its slots are reused, while each key stays itself.
const tagOf = (key: number) => {
  const tag = bytes(16);
  loose.seal!(key, tag, 0, 0, 0, 0);
  return tag.join();
};
const makeKeys = () =>
  Array.from({ length: 250 }, (_, n) => loose.createKey!(0, bytes(16).fill(n), bytes(12)) as number);
const keys = makeKeys();
const tags = keys.map(tagOf);
assert.equal(new Set(tags).size, 250);
for (const key of keys) addon.destroyKey(key);
assert.equal(addon.liveKeys(), 0);
const reused = makeKeys();
assert.deepEqual([Math.max(...reused), reused.map(tagOf)], [249, tags]);

for (const [index, hash] of ["sha256", "sha384", "sha512"].entries()) {
  const buffer = bytes(64).fill(3);
  const expected = createHmac(hash, buffer.subarray(0, 9)).update(buffer.subarray(9)).digest();
  addon.hmac(index, buffer, 9, 64);
  assert.ok(expected.equals(buffer.subarray(0, expected.length)));
  const good = [index, buffer, 9, 20];
  refusesEach("hmac", good, 0, [...NOT_OFFSETS, 3]);
  refusesEach("hmac", good, 1, [...NOT_BYTES, detached, bytes(63)]);
  refusesEach("hmac", good, 2, [...NOT_OFFSETS, 21]);
  refusesEach("hmac", good, 3, [...NOT_OFFSETS, 8, 65]);
}

const secret = bytes(32);
const cipherKey = reused[0]!;
for (const [kind, length] of [32, 1184].entries()) {
  const publicKey = bytes(length);
  refusesEach("createShare", [kind, publicKey], 0, [...NOT_OFFSETS, 2]);
  refusesEach("createShare", [kind, publicKey], 1, [...NOT_BYTES, detached, bytes(length - 1), bytes(length + 1)]);
  const share = addon.createShare(kind, publicKey);
  const good = [share, bytes(kind === 0 ? 32 : 1088).fill(9), secret];
  assert.equal(loose.finishShare!(...good), true);
  refusesEach("finishShare", good, 0, [...NOT_OFFSETS, cipherKey, share + 1]);
  refusesEach("finishShare", good, 1, NOT_BYTES);
  refusesEach("finishShare", good, 2, [...NOT_BYTES, detached, bytes(31)]);
  for (const answer of [detached, bytes(31), bytes(33), bytes(1087), bytes(1089)]) {
    assert.equal(addon.finishShare(share, answer, secret), false);
  }
  assert.throws(() => loose.seal!(share, bytes(16), 0, 0, 0, 0), RangeError);
  assert.equal(addon.encapsulate(publicKey, bytes(1088), secret), kind === 1);
  assert.equal(addon.encapsulate(detached, bytes(1088), secret), false);
  refusesEach("encapsulate", [publicKey, bytes(1088), secret], 1, [...NOT_BYTES, bytes(1087)]);
  refusesEach("encapsulate", [publicKey, bytes(1088), secret], 2, [...NOT_BYTES, bytes(31)]);
  addon.destroyKey(share);
}

// Nothing redirected this connection: the kernel knows its true address, or, without connection tracking, nothing.
refusesEach("originalDestination", [0], 0, NOT_OFFSETS);
if (process.platform === "linux") {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  const client = connect(port, "127.0.0.1");
  const [socket] = await once(server, "connection");
  const found = addon.originalDestination(socket._handle.fd);
  if (found) assert.deepEqual(found, { address: "127.0.0.1", port });
  assert.throws(() => loose.originalDestination!(2 ** 30), /Bad file/);
  for (const open of [client, socket]) open.destroy();
  server.close();
}

// A worker has a table of its own, and what it leaves there is freed when it ends.
const worker = new Worker(
  `import(${JSON.stringify(import.meta.resolve("../addon.ts"))}).then(({ addon }) => {
     process.exitCode = addon.createKey(0, new Uint8Array(16), new Uint8Array(12));
   })`,
  { eval: true },
);
assert.deepEqual([await once(worker, "exit"), addon.liveKeys()], [[0], 250]);
console.log("The addon passed its checks.");
