import { PassThrough } from "node:stream";
import { expect, onTestFinished, test, vi } from "vitest";
import { createLogger } from "../../shared/log.ts";
import { TestCluster } from "../config/testing/cluster.ts";
import { ApiError } from "../store/kubernetes/api.ts";
import { TrustConfigMaps } from "./trust-config-maps.ts";

const NEW_ROOTS = { pem: "new", trustFile: "new" };
const copyIn = (namespace, roots) => ({ metadata: { namespace, name: "postern-trust" }, data: { "ca.crt": roots } });

/** The namespace `full` refuses every write until its quota is raised. */
async function setUp(items) {
  const store = Object.assign(new TestCluster(), { isLeader: () => true, onLeadership: () => () => {} });
  for (const name of ["shop", "full"]) store.add("Namespace", name);
  const state = { quotaRaised: false, written: new Set() };
  const api = {
    open: async () => new PassThrough(),
    async call(method, path) {
      if (method === "GET") return { metadata: { resourceVersion: "1" }, items };
      const namespace = path.split("/")[4];
      if (namespace === "full" && !state.quotaRaised) throw new ApiError(403, "exceeded quota");
      state.written.add(namespace);
      return copyIn(namespace, "new");
    },
  };
  const copies = new TrustConfigMaps({ api, store, log: createLogger("test", () => {}) });
  await copies.start();
  onTestFinished(() => copies.close());
  return { copies, state };
}

test("a namespace that refuses its first copy holds up no rotation, and gets it once it can", async () => {
  const { copies, state } = await setUp([]);
  await copies.publish(NEW_ROOTS);
  expect([...state.written]).toEqual(["shop"]);
  state.quotaRaised = true;
  await vi.waitFor(() => expect(state.written).toContain("full"), 30_000);
});

test("a namespace that keeps an old copy does, and is named, since its new pods would start from that", async () => {
  const { copies, state } = await setUp([copyIn("full", "old")]);
  await expect(copies.publish(NEW_ROOTS)).rejects.toThrow("namespace full: exceeded quota");
  expect([...state.written]).toEqual(["shop"]);
});
