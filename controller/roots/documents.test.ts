import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Secret, secretData } from "../../shared/api/core.ts";
import { createLogger } from "../../shared/log.ts";
import { openFolderStore } from "../store/folder/index.ts";
import { Ledger } from "./ledger.ts";
import { followersDocument, ordersDocument, stateDocument } from "./state.ts";

const log = createLogger("test", () => {});

async function storeWith(records: Record<string, unknown>) {
  const dir = mkdtempSync(join(tmpdir(), "postern-"));
  const store = await openFolderStore({ dir, log });
  onTestFinished(() => store.close().then(() => rmSync(dir, { recursive: true })));
  for (const [name, record] of Object.entries(records)) {
    const data = secretData({ "state.json": JSON.stringify(record) });
    await store.createIfAbsent(Secret, { metadata: { namespace: "osm-system", name }, data });
  }
  return store;
}

test("records of format 1 are read whole, and a proxy is looked for in the shard that it was written to", async () => {
  const records = JSON.parse(readFileSync(join(import.meta.dirname, "testing/format-1/records.json"), "utf8"));
  const store = await storeWith(records);
  for (const document of [stateDocument(store), ordersDocument(store), followersDocument(store)]) {
    expect(await document.fetch()).toEqual(records[document.name] ?? "a fixture");
  }
  const [proxy] = records[Object.keys(records).find((name) => name.startsWith("postern-ledger"))!].proxies;
  expect(new Ledger(store, log).cachedRecord(proxy.uid)).toEqual(proxy);
});

test.each([
  [{ version: 2 }, "a newer release wrote"],
  [{ version: 1, roots: "?" }, "is damaged"],
])("a state of %j is neither used nor overwritten", async (record, message) => {
  const document = stateDocument(await storeWith({ "postern-roots": record }));
  await expect(document.fetch()).rejects.toThrow(message);
  await expect(document.update(() => undefined)).rejects.toThrow(message);
});
