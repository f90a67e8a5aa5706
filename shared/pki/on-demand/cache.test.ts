import { chmodSync, mkdirSync, readdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import type { KubernetesApi } from "../issuers/kubernetes-api.ts";
import { getOrAdd, MemoryCache } from "./cache.ts";
import { DirectoryCache } from "./directory-cache.ts";
import { withLock } from "./lock.ts";
import { SecretCache } from "./secret-cache.ts";
import { scratchFolder } from "./testing/index.ts";

/** One Secret, with the API server's rules on conflicts. */
function secretApi() {
  let secret: { metadata: { resourceVersion: string } } | undefined;
  const methods: string[] = [];
  const api: KubernetesApi = async (method, _path, body) => {
    methods.push(method);
    await new Promise(setImmediate);
    const answer = (status: number) => ({ status, headers: {}, body: Buffer.from(JSON.stringify(secret ?? {})) });
    if (method === "GET") return answer(secret ? 200 : 404);
    const sent = JSON.parse(JSON.stringify(body));
    if (sent.metadata.resourceVersion !== secret?.metadata.resourceVersion) return answer(409);
    secret = { ...sent, metadata: { resourceVersion: String(methods.length + Math.random()) } };
    return answer(200);
  };
  return { api, methods };
}

const sharers = {
  memory: () => Array<MemoryCache>(4).fill(new MemoryCache()),
  directory() {
    const folder = scratchFolder();
    return Array.from({ length: 4 }, () => new DirectoryCache(join(folder, "cache")));
  },
  Secret() {
    const { api } = secretApi();
    return Array.from({ length: 4 }, () => new SecretCache(api, "edge", "certificates"));
  },
};

describe.each(Object.entries(sharers))("the %s cache", (_, open) => {
  test("stores, replaces, lists and deletes", async () => {
    const cache = open()[0]!;
    expect([await cache.list(), await cache.get("constructor")]).toEqual([[], undefined]);
    await Promise.all([cache.put("b.pem", "one"), cache.put("a.pem", "é")]);
    await cache.put("b.pem", "two");
    expect([await cache.list(), await cache.get("a.pem")]).toEqual([["a.pem", "b.pem"], "é"]);
    await cache.delete("a.pem");
    await cache.delete("a.pem");
    expect([await cache.list(), await cache.get("b.pem")]).toEqual([["b.pem"], "two"]);
  });

  test("gives processes that race one and the same entry", async () => {
    const got = await Promise.all(open().map((cache, i) => getOrAdd(cache, "ca.key", async () => `key ${i}`)));
    expect(new Set(got).size).toBe(1);
  });

  test.each(["../out", "a/b", "/etc/x", "..", ".hidden", "", "a\\b", "a\0", "a\n", "x".repeat(241)])(
    "refuses the name %j",
    async (name) => {
      const cache = open()[0]!;
      const uses = [cache.get(name), cache.put(name, ""), cache.add(name, ""), cache.delete(name)];
      await Promise.all(uses.map((use) => expect(use).rejects.toMatchObject({ code: "REQUEST_INVALID" })));
    },
  );
});

test("a directory is 0700 and its files 0600, even if it was open before, and no draft is left", async () => {
  const folder = join(scratchFolder(), "cache");
  mkdirSync(folder, { mode: 0o755 });
  const cache = new DirectoryCache(folder);
  await cache.put("a.pem", "x");
  await Promise.all([cache.add("b.key", "x"), cache.add("b.key", "y")]);
  expect(readdirSync(folder)).toEqual(["a.pem", "b.key"]);
  expect(["", "a.pem", "b.key"].map((name) => statSync(join(folder, name)).mode & 0o777)).toEqual([
    0o700, 0o600, 0o600,
  ]);
});

test("a folder that users share, or a file, is refused as a cache", async () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, "file"), "");
  chmodSync(folder, 0o1777);
  await expect(new DirectoryCache(folder).put("a", "x")).rejects.toThrow(/shared between users/);
  expect(statSync(folder).mode & 0o7777).toBe(0o1777);
  await expect(new DirectoryCache(join(folder, "file")).add("a", "x")).rejects.toMatchObject({ code: "CACHE_FAILED" });
});

test("a reader of a directory never sees half a write", async () => {
  const cache = new DirectoryCache(scratchFolder());
  const texts = ["a", "b"].map((letter) => letter.repeat(1 << 20));
  await cache.put("big", texts[0]!);
  let writing = true;
  const writes = Promise.all([1, 0, 1, 0].map((i) => cache.put("big", texts[i]!))).finally(() => (writing = false));
  while (writing) expect(texts.includes((await cache.get("big"))!)).toBe(true);
  await writes;
});

test("many lookups at once cost a Secret one request", async () => {
  const { api, methods } = secretApi();
  const cache = new SecretCache(api, "edge", "certificates");
  await Promise.all(Array.from({ length: 100 }, (_, i) => cache.get(`token${i}`)));
  expect(methods).toEqual(["GET"]);
});

test("the lock of a process that died is taken over, and a live one is waited for", async () => {
  const cache = new MemoryCache();
  await cache.put("a.lock", new Date(Date.now() - 31_000).toISOString());
  await withLock(cache, "a", { signal: AbortSignal.timeout(20_000) }, async () => {
    const second = withLock(cache, "a", { signal: AbortSignal.timeout(50) }, async () => {});
    await expect(second).rejects.toMatchObject({ name: "AbortError" });
    expect(await cache.list()).toEqual(["a.lock"]);
  });
  expect(await cache.list()).toEqual([]);
});
