import { cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { afterEach, beforeEach, describe, expect, test, vi } from "vitest";
import { ConfigMap, Secret, Service, secretData, secretValue } from "../../../shared/api/core.ts";
import { MeshConfig } from "../../../shared/api/mesh-config.ts";
import { TrafficSplit } from "../../../shared/api/smi.ts";
import { createLogger } from "../../../shared/log.ts";
import { reportStatus } from "../status.ts";
import { meshSettings, TokenRefused } from "../store.ts";
import { findWorkload } from "../workloads.ts";
import { type FolderStore, openFolderStore } from "./index.ts";

let dir: string;
let logged: string;
let stores: FolderStore[];

beforeEach(() => {
  // Each look at the folder is then a step that the test takes.
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  dir = mkdtempSync(join(tmpdir(), "postern-"));
  logged = "";
  stores = [];
});

afterEach(async () => {
  for (const store of stores) await store.close();
  rmSync(dir, { recursive: true });
  vi.useRealTimers();
});

async function open(run = true): Promise<FolderStore> {
  const log = createLogger("test", (line) => {
    logged += line;
  });
  stores.push(await openFolderStore({ dir, run, log }));
  return stores.at(-1)!;
}

function write(file: string, text: string): void {
  mkdirSync(dirname(join(dir, file)), { recursive: true });
  writeFileSync(join(dir, file), text);
}

const passSecond = () => vi.advanceTimersByTime(1000);
const service = (name: string, port = 80) =>
  `apiVersion: v1\nkind: Service\nmetadata: {name: ${name}}\nspec:\n  ports: [{port: ${port}}]\n`;
const split = (weight: number) =>
  `apiVersion: split.smi-spec.io/v1alpha2\nkind: TrafficSplit\nmetadata: {name: a}\nspec: {service: a, backends: [{service: b, weight: ${weight}}]}\n`;
const STRICT =
  "apiVersion: config.openservicemesh.io/v1alpha2\nkind: MeshConfig\nmetadata: {name: osm-mesh-config}\nspec: {traffic: {enableEgress: false}}\n";
const services = (store: FolderStore) =>
  store
    .list(Service)
    .map(({ metadata, spec }) => `${metadata.name}:${spec.ports[0]?.port}`)
    .sort();
const named = { metadata: { namespace: "osm-system", name: "a" } };

describe("manifests", () => {
  test("are read from every folder and link, but not from dot-folders or editors' leavings", async () => {
    write("a.yaml", service("a"));
    write("deep/er/b.YML", service("b"));
    write(".data/c.yaml", service("c"));
    symlinkSync(".data/c.yaml", join(dir, "c.yaml"));
    symlinkSync("..", join(dir, "deep/loop"));
    symlinkSync("nowhere", join(dir, "gone.yaml"));
    for (const file of [".git/d.yaml", ".#a.yaml", "#a.yaml#", "a.yaml~", ".a.yaml.swp", "a.yaml.tmp"])
      write(file, service("a"));
    expect(services(await open())).toEqual(["a:80", "b:80", "c:80"]);
  });

  test("are followed within a second, and only what changed is announced", async () => {
    write("a.yaml", `${service("a")}---\n${service("b")}`);
    write("c.yaml", service("c"));
    const store = await open();
    const changed: string[] = [];
    store.subscribe(Service, ({ name }) => changed.push(name));
    write("a.yaml", `# edited\n${service("a")}---\n${service("b", 81)}`);
    write("d.yaml", service("d"));
    rmSync(join(dir, "c.yaml"));
    passSecond();
    expect(services(store)).toEqual(["a:80", "b:81", "d:80"]);
    expect(changed.sort()).toEqual(["b", "c", "d"]);
  });

  test("are not lost in the middle of a save, or of a move to another file", async () => {
    write("a.yaml", service("a"));
    const store = await open();
    const changes = vi.fn();
    store.subscribe(Service, ({ after }) => changes(after?.spec.ports[0]?.port));
    write("a.yaml", "");
    vi.advanceTimersByTime(450);
    write("a.yaml", service("a", 81));
    passSecond();
    rmSync(join(dir, "a.yaml"));
    vi.advanceTimersToNextTimer();
    write("b.yaml", service("a", 82));
    passSecond();
    expect(changes.mock.calls).toEqual([[81], [82]]);
  });

  test.each([service("a").slice(0, -5), service("a").slice(0, 35), "apiVersion: v1\nkind: Se", "apiVer", "{{{"])(
    "keep their last good state when cut down to %j, while other files go on",
    async (broken) => {
      write("a.yaml", service("a"));
      const store = await open();
      write("a.yaml", broken);
      write("b.yaml", service("b"));
      passSecond();
      passSecond();
      expect(services(store)).toEqual(["a:80", "b:80"]);
      expect(logged).toMatch(/a\.yaml:\d+: /);
    },
  );

  test("do not fall back to the default MeshConfig when it is moved into a file that is broken", async () => {
    write("a.yaml", STRICT);
    const store = await open();
    rmSync(join(dir, "a.yaml"));
    write("b.yaml", `${STRICT}spec: [`);
    passSecond();
    expect(meshSettings(store).traffic.enableEgress).toBe(false);
    rmSync(join(dir, "b.yaml"));
    passSecond();
    expect(meshSettings(store).traffic.enableEgress).toBe(true);
  });

  test("that define a resource again lose to the one in force", async () => {
    write("z.yaml", service("a"));
    const store = await open();
    write("a.yaml", service("a", 81));
    passSecond();
    expect(services(store)).toEqual(["a:80"]);
    expect(logged).toContain(`a.yaml:1: Service default/a is already defined at ${dir}/z.yaml:1`);
  });

  test("win over what the mesh made, and are never written to", async () => {
    const store = await open();
    const metadata = { namespace: "osm-system", name: "osm-mesh-config" };
    await store.createIfAbsent(MeshConfig, { metadata, spec: {} });
    write("a.yaml", STRICT);
    passSecond();
    expect(meshSettings(store).traffic.enableEgress).toBe(false);
    await expect(store.update(MeshConfig, metadata.namespace, metadata.name, () => ({ spec: null }))).rejects.toThrow(
      "a.yaml; change it there",
    );
    await expect(store.delete(MeshConfig, metadata.namespace, metadata.name)).rejects.toThrow("change it there");
  });
});

describe("the state directory", () => {
  test("lets two stores create once and update without losing a write", async () => {
    const both = [await open(), await open(false)];
    const made = await Promise.all(
      both.map((store) => store.createIfAbsent(ConfigMap, { ...named, data: { count: "0" } })),
    );
    expect(made.filter(({ created }) => created)).toHaveLength(1);
    const increment = (store: FolderStore) =>
      store.update(ConfigMap, "osm-system", "a", ({ data }) => ({ data: { count: String(Number(data.count) + 1) } }));
    await Promise.all([...both, ...both, ...both].map(increment));
    passSecond();
    expect(both.map((store) => store.get(ConfigMap, "osm-system", "a")?.data.count)).toEqual(["6", "6"]);
    await both[1]!.delete(ConfigMap, "osm-system", "a");
    passSecond();
    expect(both[0]!.list(ConfigMap)).toEqual([]);
  });

  test("is not made by a command that only reads", async () => {
    write("a.yaml", service("a"));
    await (await open(false)).close();
    expect(existsSync(join(dir, ".postern"))).toBe(false);
  });

  test("keeps a status, and the generation that it was for, across a restart", async () => {
    write("a.yaml", split(1));
    const store = await open();
    write("a.yaml", split(2));
    passSecond();
    await reportStatus(store, TrafficSplit, store.list(TrafficSplit)[0]!, { currentStatus: "committed" }, []);
    await store.close();
    write("a.yaml", split(3));
    expect((await open()).list(TrafficSplit)).toMatchObject([
      { metadata: { generation: 3 }, status: { currentStatus: "committed", observedGeneration: 2 } },
    ]);
  });

  test("reports damage, keeps what it knew, and writes nothing over it", async () => {
    const store = await open();
    const secret = { ...named, data: secretData({ key: "root" }) };
    await store.createIfAbsent(Secret, secret);
    write(".postern/resources/Secret.osm-system.a.json", "");
    passSecond();
    expect(logged).toContain("Secret.osm-system.a.json is damaged");
    expect(store.list(Secret)).toHaveLength(1);
    await expect(store.createIfAbsent(Secret, secret)).rejects.toThrow("is damaged");
    await store.close();
    await expect(open()).rejects.toThrow("is damaged");
    expect(readFileSync(join(dir, ".postern/resources/Secret.osm-system.a.json"), "utf8")).toBe("");
  });

  test("reads format 1 as it was released, and refuses a later one", async () => {
    cpSync(join(import.meta.dirname, "testing/format-1"), join(dir, ".postern"), { recursive: true });
    write("a.yaml", split(1));
    const store = await open(false);
    expect(String(secretValue(store.get(Secret, "osm-system", "a")!, "key"))).toBe("value");
    expect(store.list(TrafficSplit)).toMatchObject([
      { metadata: { generation: 2 }, status: { formatVersion: 1, conditions: [{ type: "Ready" }] } },
    ]);
    write(".postern/format.json", '{"version": 2}');
    await expect(open(false)).rejects.toThrow("has format 2, and this release reads format 1");
  });
});

test("a token proves its own Workload, until that goes or changes its account", async () => {
  const workload = (name: string, account: string) =>
    `apiVersion: postern.mesh/v1alpha1\nkind: Workload\nmetadata: {name: ${name}}\nspec: {serviceAccount: ${account}}\n`;
  write("a.yaml", workload("a", "web"));
  write("b.yaml", workload("b", "admin"));
  const store = await open();
  const [token = ""] = ["a", "b"].map((name) => store.issueToken(findWorkload(store, "default", name)!));
  expect((await store.authenticate(token)).account).toBe("default/web");
  for (const wrong of [token.replace("default/a", "default/b"), token.slice(0, -1), ""]) {
    await expect(store.authenticate(wrong)).rejects.toThrow(TokenRefused);
  }
  write("a.yaml", workload("a", "admin"));
  passSecond();
  await expect(store.authenticate(token)).rejects.toThrow("is gone");
});
