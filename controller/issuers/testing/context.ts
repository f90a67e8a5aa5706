import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { Secret, secretData } from "../../../shared/api/core.ts";
import { createLogger } from "../../../shared/log.ts";
import { openFolderStore } from "../../store/folder/index.ts";
import type { IssuerContext } from "../context.ts";

/** A context over a real, empty store that is gone when the test ends. */
export async function makeContext(overrides: Partial<IssuerContext> = {}) {
  const dir = mkdtempSync(join(tmpdir(), "postern-issuers-"));
  const logs: string[] = [];
  const log = createLogger("test", (line) => logs.push(line));
  const store = await openFolderStore({ dir, log, run: true });
  onTestFinished(async () => {
    await store.close();
    rmSync(dir, { recursive: true });
  });
  const namespace = "osm-system";
  const defaults = { trustDomain: "td", spiffeEnabled: undefined, mayCreateRoot: true };
  const context: IssuerContext = { store, log, namespace, ...defaults, ...overrides };

  async function putSecret(name: string, entries: Record<string, string>) {
    await store.delete(Secret, namespace, name);
    await store.createIfAbsent(Secret, { metadata: { name, namespace }, data: secretData(entries) });
  }
  return { context, logs, putSecret };
}
