// The Kubernetes store, in this process, against the real API server through a link that fails on demand.
import { expect, type TestContext, test } from "vitest";
import { type KubernetesStoreOptions, openKubernetesStore } from "../../controller/store/kubernetes/index.ts";
import { ConfigMap, Secret, Service, secretData } from "../../shared/api/core.ts";
import { CLUSTER_KINDS } from "../../shared/api/kinds.ts";
import { createLogger } from "../../shared/log.ts";
import { FaultyLink } from "./testing/faulty-link.ts";
import { api, get, until, useNamespace } from "./testing/index.ts";

// It stands for a control plane's namespace, so that these stores stay clear of the installed controller's Lease.
const namespace = useNamespace("store", { meshed: false });
const path = `/api/v1/namespaces/${namespace}`;

async function open({ onTestFinished }: TestContext, options: Partial<KubernetesStoreOptions> = {}) {
  const link = new FaultyLink();
  const log = createLogger("test", () => {});
  const store = await openKubernetesStore({
    api: await link.connect(),
    controlPlaneNamespace: namespace,
    meshName: "osm",
    log,
    ...options,
  });
  onTestFinished(async () => {
    await store.close();
    link.close();
  });
  await until("every watch", () => link.watches.size === CLUSTER_KINDS.length);
  return { link, store };
}

function createConfigMap(name: string) {
  return api.call("POST", `${path}/configmaps`, { body: { metadata: { name }, data: { value: "old" } } });
}

test.concurrent("a watch that stays open but silent is timed out, and changes and deletions are caught up", async (context) => {
  await Promise.all([createConfigMap("changes"), createConfigMap("goes")]);
  const { link, store } = await open(context, { timing: { watchSeconds: 3, graceMs: 2000 } });
  expect(store.get(ConfigMap, namespace, "goes")).toBeDefined();
  link.silence();
  await api.call("PATCH", `${path}/configmaps/changes`, { body: { data: { value: "new" } } });
  await api.call("DELETE", `${path}/configmaps/goes`);
  await until("the change", () => store.get(ConfigMap, namespace, "changes")?.data.value === "new", 60_000);
  await until("the deletion", () => !store.get(ConfigMap, namespace, "goes"), 60_000);
});

test.concurrent("a change to a Secret whose event is lost is seen at the next relist", async (context) => {
  await api.call("POST", `${path}/secrets`, { body: { metadata: { name: "issuer" }, stringData: { key: "old" } } });
  const { link, store } = await open(context, { timing: { watchSeconds: 2, relistMs: 3000 } });
  link.losing = '"issuer"';
  const data = secretData({ key: "new" });
  await api.call("PATCH", `${path}/secrets/issuer`, { body: { data } });
  // A later event that does arrive carries the watch past the lost one, so that resuming cannot replay it.
  await api.call("POST", `${path}/secrets`, { body: { metadata: { name: "later" } } });
  await until("the new key", () => store.get(Secret, namespace, "issuer")?.data.key === data.key, 60_000);
});

test.concurrent("dropped connections and expired versions end in one watch per kind, after retries that back off", async (context) => {
  const { link, store } = await open(context, { timing: { minBackoffMs: 50, maxBackoffMs: 2000 } });
  const ofKind = (watch: boolean) =>
    link.requests.filter((request) => request.path.endsWith("/meshconfigs") && request.watch === watch);
  await createConfigMap("deleted-meanwhile");
  await until("the ConfigMap", () => store.get(ConfigMap, namespace, "deleted-meanwhile"));

  link.down = true;
  link.requests.length = 0;
  link.dropConnections();
  await api.call("DELETE", `${path}/configmaps/deleted-meanwhile`);
  await until("five retries", () => ofKind(false).length >= 5);
  const times = ofKind(false).map(({ at }) => at);
  // The fifth waits for 50 ms doubled four times, less a quarter at most for jitter.
  expect(times[4]! - times[3]!).toBeGreaterThan(550);

  link.expired = true;
  link.down = false;
  link.requests.length = 0;
  await until("a relist after an expired version", () => ofKind(true).length >= 1 && ofKind(false).length >= 2);
  link.expired = false;
  link.dropConnections();

  const watched = () => [...link.watches.values()].map((watch) => watch.path);
  await until(
    "one watch per kind",
    () => watched().length === CLUSTER_KINDS.length && new Set(watched()).size === watched().length,
  );
  expect(store.get(ConfigMap, namespace, "deleted-meanwhile")).toBeUndefined();
  await createConfigMap("made-afterwards");
  await until("a live event", () => store.get(ConfigMap, namespace, "made-afterwards"));
});

test.concurrent("writers that race lose no update, and each finds its own write in the cache", async (context) => {
  const stores = [(await open(context)).store, (await open(context)).store];
  const manifest = { metadata: { namespace, name: "counter" }, data: { count: "0" } };
  const results = await Promise.all(stores.map((store) => store.createIfAbsent(ConfigMap, manifest)));
  expect(results.filter(({ created }) => created)).toHaveLength(1);

  const increment = ({ data }: ConfigMap) => ({ data: { count: String(Number(data.count) + 1) } });
  const writers = [...stores, ...stores, ...stores].map(async (store) => {
    const written = await store.update(ConfigMap, namespace, "counter", increment);
    expect(Number(store.get(ConfigMap, namespace, "counter")?.data.count)).toBeGreaterThanOrEqual(
      Number(written?.data.count),
    );
  });
  await Promise.all(writers);
  expect((await stores[0]!.fetch(ConfigMap, namespace, "counter"))?.data.count).toBe("6");
  expect(await stores[0]!.delete(ConfigMap, namespace, "counter")).toBe(true);
  expect(stores[0]!.get(ConfigMap, namespace, "counter")).toBeUndefined();
  expect(await stores[1]!.update(ConfigMap, namespace, "counter", increment)).toBeUndefined();
});

test.concurrent("the cache holds only the fields and Secrets that the controller reads", async (context) => {
  await api.call("POST", `${path}/secrets`, { body: { metadata: { name: "release" }, type: "helm.sh/release.v1" } });
  const { store } = await open(context);
  expect(
    store.list(Secret).filter(({ metadata }) => metadata.namespace !== namespace || metadata.name === "release"),
  ).toEqual([]);
  const service = store.get(Service, "default", "kubernetes");
  expect(service?.spec.ports[0]?.port).toBe(443);
  expect(JSON.stringify(service)).not.toMatch(/managedFields|sessionAffinity/);
});

test.concurrent("an event is recorded once, however often it is reported", async (context) => {
  const { store } = await open(context);
  const { resource } = await store.createIfAbsent(ConfigMap, { metadata: { namespace, name: "noted" } });
  for (const reason of ["Twice", "Twice", "Last"])
    store.recordEvent(resource, { type: "Warning", reason, message: "a message" });
  const reasons = async () => (await get("events", "-n", namespace)).items.map((event) => event.reason).sort();
  await until("the events", async () => (await reasons()).length >= 2);
  expect(await reasons()).toEqual(["Last", "Twice"]);
});

test.concurrent("one replica leads at a time: a leader that is cut off stands down before another takes over", async (context) => {
  const first = await open(context, { replica: "first" });
  const second = await open(context, { replica: "second" });
  expect([first.store.isLeader(), second.store.isLeader()]).toEqual([true, false]);
  const takeover = new Promise((resolve) => second.store.onLeadership(() => resolve(first.store.isLeader())));
  first.link.down = true;
  expect(await takeover).toBe(false);

  first.link.down = false;
  await second.store.resign();
  expect((await get("lease", "osm-controller", "-n", namespace)).spec.holderIdentity).not.toBe("second");
  await until("the first to lead again", () => first.store.isLeader());
});
