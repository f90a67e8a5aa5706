// Rotations in every awkward order. Sidecars shake hands at each change that any of them sees.
import { copyFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, type TestContext, test, vi } from "vitest";
import { Secret, secretValue } from "../../shared/api/core.ts";
import { MeshRootCertificate } from "../../shared/api/mesh-root-certificate.ts";
import { readCertificates } from "../../shared/pki/files.ts";
import { makeCa } from "../../shared/pki/testing/index.ts";
import { ControlPlane, handshake, type Replica, type Sidecar } from "../local/testing/in-process.ts";
import { type Manifest, meshConfig, resource, startApp, workload } from "../local/testing/index.ts";
import { caSecret, rootManifest, rootStatus } from "../local/testing/roots.ts";

/** Longer than the leader takes to make a step that it thinks safe. */
const QUIET_MS = 2500;

const roles = (a: string, b?: string) => [rootManifest("a", a), ...(b ? [rootManifest("b", b)] : [])];
const trusted = ({ identity }: Sidecar) => identity.describe().roots.map(({ name }) => name);
const signer = ({ controller }: Replica) => {
  const { roots, signer } = controller.roots.view.current;
  return roots.find(({ id }) => id === signer)!;
};

async function setUp(
  context: TestContext,
  roots = roles("active"),
  options: Parameters<ControlPlane["replica"]>[0] = {},
) {
  const plane = new ControlPlane(await Promise.all([workload("api-1"), workload("web-1")]));
  context.onTestFinished(() => plane[Symbol.asyncDispose]());
  plane.write("late.yaml", [await workload("late-1")]);
  plane.write("roots.yaml", roots);
  const replica = await plane.replica(options);
  const [api, web] = await Promise.all([plane.sidecar("api-1", replica), plane.sidecar("web-1", replica)]);
  const failures: string[] = [];
  const meet = (one: Sidecar, other: Sidecar) => {
    const shake = () => {
      try {
        if (one.identity.ready && other.identity.ready) handshake(one, other);
      } catch (error) {
        failures.push(String(error));
      }
    };
    one.identity.subscribe(shake);
    other.identity.subscribe(shake);
  };
  meet(web, api);
  const set = (manifests: Manifest[]) => plane.write("roots.yaml", manifests);
  return { plane, replica, api, web, failures, meet, set };
}

describe.concurrent("no handshake fails", () => {
  test("when a folder jumps from the first step to the last, and back", async (context) => {
    const { plane, replica, api, failures, set } = await setUp(context);
    set([rootManifest("b", "active", { trustDomain: "example.org", spiffeEnabled: false })]);
    await plane.untilRoot(replica, "b", "active");
    context.expect(api.identity.describe().certificate!.id).toBe("api.shop.example.org");
    set(roles("active"));
    await plane.untilRoot(replica, "a", "active");
    await plane.until("b to be dropped", () => trusted(api).join() === "a");
    context.expect(failures).toEqual([]);
  });

  test.for([
    ["active", "passive", "trusted"],
    ["active", "active", "trusted"],
    ["passive", "active", "issuing"],
  ] as const)("in a rollback from %s and %s", async ([a, b, state], context) => {
    const { plane, replica, api, failures, set } = await setUp(context);
    set(roles(a, b));
    await plane.until(`b to be ${state}`, async () =>
      [state, "active"].includes((await rootStatus(replica.store, "b"))?.state as never),
    );
    set(roles("active", "inactive"));
    await plane.untilRoot(replica, "b", "inactive");
    context.expect([trusted(api), signer(replica).name, failures]).toEqual([["a"], "a", []]);
  });

  test("for a disconnected proxy, which is waited for across a restart and until its pod has gone", async (context) => {
    const { plane, replica, api, web, failures, meet, set } = await setUp(context);
    const late = await plane.sidecar("late-1", replica);
    late.close();
    meet(late, api);
    set(roles("inactive", "active"));
    const onlyLate = ({ waitingFor }: { waitingFor?: { name: string }[] }) =>
      waitingFor?.map(({ name }) => name).join() === "shop/late-1";
    await plane.untilRoot(replica, "b", "trusting", onlyLate);

    await replica.stop();
    const again = await plane.replica({ port: replica.port });
    for (const sidecar of [api, web]) sidecar.useTokenOf(again);
    await plane.until("them to reconnect", () => api.status.connected && web.status.connected);
    await sleep(QUIET_MS);
    context.expect([signer(again).name, failures]).toEqual(["a", []]);

    rmSync(join(plane.dir, "late.yaml"));
    await plane.untilRoot(again, "a", "inactive");
    context.expect(handshake(web, api).server.peer!.rootId).toBe(signer(again).id);
  });

  test("for a proxy that joins through a replica that has missed the whole rotation", async (context) => {
    const { plane, replica, api, failures, meet, set } = await setUp(context);
    const stale = await plane.replica({ leads: false });
    // As when its watch is silent: it hears of the state only when it asks.
    stale.controller.roots.view.close();
    set(roles("passive", "active"));
    await plane.until(
      "b to sign",
      () => api.identity.describe().certificate!.rootId === signer(replica).id && signer(replica).name === "b",
    );
    context.expect(signer(stale).name).toBe("a");

    const late = plane.start("late-1", stale);
    meet(late, api);
    await plane.until("it to be ready", () => late.identity.ready);
    context.expect([late.identity.describe().certificate!.rootId, failures]).toEqual([signer(replica).id, []]);
  });

  test("when the issuer's Secret is replaced and no event tells of it; a metric shows the new expiry", async (context) => {
    const [first, second] = [makeCa(), makeCa({ keyType: "rsa-2048", notAfter: Date.now() + 400 * 86_400_000 })];
    const { plane, replica, api, failures, set } = await setUp(context, [...roles("active"), caSecret("a-ca", first)], {
      prepare(store) {
        const subscribe = store.subscribe.bind(store);
        store.subscribe = (kind, listener) => subscribe(kind, (change) => change.name === "a-ca" || listener(change));
      },
    });
    const before = await plane.untilRoot(replica, "a", "active");
    set([...roles("active"), caSecret("a-ca", second)]);
    await plane.untilRoot(replica, "a", "active", ({ ready, rootId }) => ready && rootId !== before.rootId);
    context
      .expect([api.identity.describe().roots, failures])
      .toMatchObject([[{ notAfter: second.certificate.notAfter }], []]);
    const metrics = await replica.controller.registry.metrics();
    context
      .expect(metrics)
      .toContain(`postern_issuer_expiry_timestamp_seconds ${second.certificate.notAfter / 1000}\n`);
  });

  test("when a root near its end is replaced unattended, though the folder owns its role and its Secret", async (context) => {
    const ending = makeCa({ notBefore: Date.now() - 86_400_000, notAfter: Date.now() + 3_600_000 });
    const { plane, replica, api, failures } = await setUp(context, [...roles("active"), caSecret("a-ca", ending)]);
    await plane.untilRoot(
      replica,
      "a",
      "active",
      ({ ready, expiresAt }) => ready && Date.parse(expiresAt!) > Date.now() + 86_400_000,
    );
    context.expect([api.identity.describe().roots.length, failures]).toEqual([1, []]);
  });

  test("when the policy gives Tresor's own Secret a new key on a set period", async (context) => {
    const { plane, replica, failures } = await setUp(context, [
      ...roles("active"),
      meshConfig({ certificate: { rootRotation: { period: "10s" } } }),
    ]);
    const first = signer(replica);
    await plane.until(
      "the first root to be dropped",
      () => replica.controller.roots.view.current.former[0]?.id === first.id,
    );
    const secrets = () => replica.store.list(Secret, "osm-system");
    await plane.until("its key to be deleted", () =>
      secrets().every((one) => `${secretValue(one, "ca.crt")}` !== first.pem),
    );
    context.expect(failures).toEqual([]);
  });
});

describe.concurrent("the last good state stays", () => {
  const broken = rootManifest("b", "active", {
    provider: {
      vault: {
        host: "127.0.0.1",
        port: 1,
        protocol: "http",
        role: "r",
        token: { secretKeyRef: { name: "none", key: "t" } },
      },
    },
  });

  test.for<[string, Manifest[], string]>([
    ["no root is active", roles("passive", "passive"), "no root is active"],
    ["three are in use", [...roles("active", "active"), rootManifest("c", "passive")], "at most two"],
    ["the new issuer cannot be opened", [...roles("inactive"), broken], "osm-system/none does not exist"],
  ])("when %s, and the status says why", async ([, manifests, reason], context) => {
    const { plane, replica, api, set } = await setUp(context);
    set(manifests);
    context.expect((await plane.untilRoot(replica, "b", "error", () => true)).message).toContain(reason);
    context.expect(trusted(api)).toEqual(["a"]);
    await plane.until(
      "the old root not to be ready",
      async () => (await rootStatus(replica.store, "a"))?.ready === false,
    );
    handshake(await plane.sidecar("late-1", replica), api);
  });

  test("when the new issuer never answers, and the roles can be put back meanwhile", async (context) => {
    const silent = await startApp(() => {});
    context.onTestFinished(() => silent.close());
    const { plane, replica, set } = await setUp(context);
    const provider = { cfssl: { url: `http://127.0.0.1:${silent.port}` } };
    set([...roles("inactive"), rootManifest("b", "active", { provider })]);
    await plane.untilRoot(replica, "b", "pending", () => silent.requests > 0);
    await plane.untilRoot(replica, "a", "retiring", ({ ready }) => !ready);
    set(roles("active"));
    await plane.untilRoot(replica, "a", "active");
  });

  test("when the store cannot be written: proxies renew, and no new one is let in", async (context) => {
    const settings = meshConfig({ certificate: { serviceCertValidityDuration: "15s" } });
    const { plane, replica, api, failures } = await setUp(context, [...roles("active"), settings]);
    const serial = () => api.identity.describe().certificate!.serial;
    const update = vi.spyOn(replica.store, "update").mockRejectedValue(new Error("no space left on device"));
    const before = serial();
    const late = plane.start("late-1", replica);
    await plane.until("a renewal", () => serial() !== before);
    context.expect([late.identity.ready, failures]).toEqual([false, []]);

    update.mockRestore();
    const recorded = () =>
      replica.controller.roots.ledger.cached().flatMap(({ held }) => held.map((one) => one.serial));
    await plane.until("the ledger to catch up", () => recorded().includes(serial()) && late.identity.ready);
  });

  test("when the new CA has expired", async (context) => {
    const { plane, replica, set } = await setUp(context);
    set([...roles("inactive", "active"), caSecret("b-ca", makeCa({ notBefore: 0, notAfter: Date.now() - 3_600_000 }))]);
    context.expect((await plane.untilRoot(replica, "b", "error", () => true)).message).toContain("expired");
    context.expect(signer(replica).name).toBe("a");
  });

  test("when the root's Secret, the state and the ledger are lost in turn", async (context) => {
    const { plane, replica, api } = await setUp(context);
    const { id, pem } = signer(replica);
    for (const { metadata } of replica.store.list(Secret, "osm-system")) {
      if (/^postern-(roots|ledger)/.test(metadata.name))
        await replica.store.delete(Secret, "osm-system", metadata.name);
    }
    await plane.until("them to be written again", () => replica.controller.roots.ledger.cached().length === 2);
    await plane.until("the state", () => replica.store.get(Secret, "osm-system", "postern-roots"));
    await replica.store.delete(Secret, "osm-system", "a-ca");
    await plane.untilRoot(replica, "a", "error", () => true);
    await replica.stop();

    const again = await plane.replica();
    context.expect(`${secretValue(again.store.get(Secret, "osm-system", "a-ca")!, "ca.crt")}`).toBe(pem);
    context.expect(handshake(await plane.sidecar("late-1", again), api).server.peer!.rootId).toBe(id);
  });
});

test("a mesh whose root expired while the controller was down gets a new one", async (context) => {
  const ending = makeCa({ notBefore: Date.now() - 3_600_000, notAfter: Date.now() + 3_600_000 });
  const { plane, replica, api, web } = await setUp(context, [...roles("active"), caSecret("a-ca", ending)]);
  await replica.stop();
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 7_200_000, shouldAdvanceTime: true });
  context.onTestFinished(() => void vi.useRealTimers());
  const again = await plane.replica({ port: replica.port });
  for (const sidecar of [api, web]) sidecar.useTokenOf(again);
  await plane.until("them to meet again", () => handshake(web, api));
  context.expect(signer(again).notAfter).toBeGreaterThan(Date.now());
});

describe.concurrent("what follows the root", () => {
  test("a restarted sidecar starts from its saved roots while its trust file lags", async (context) => {
    const { plane, replica, api, set } = await setUp(context);
    const files = { trustFile: join(plane.dir, "lagging.pem"), trustCacheFile: join(plane.dir, "saved.pem") };
    copyFileSync(api.bootstrap.trustFile, files.trustFile);
    const late = await plane.sidecar("late-1", replica, files);
    set(roles("inactive", "active"));
    await plane.untilRoot(replica, "a", "inactive");
    late.close();

    const forgetful = plane.start("late-1", replica, { trustFile: files.trustFile });
    await plane.until("the controller's new certificate to be refused", () =>
      forgetful.status.error?.includes("trusted root"),
    );
    forgetful.close();
    context.expect(trusted(await plane.sidecar("late-1", replica, files))).toEqual(["b"]);
  });

  test("the gateway's Secret trusts the new root before it is signed by it, and goes with its setting", async (context) => {
    const secret = { namespace: "edge", name: "gateway" };
    const ingressGateway = { subjectAltNames: ["envoy.edge.cluster.local"], validityDuration: "1h", secret };
    const { plane, replica, set } = await setUp(context);
    const seen: string[] = [];
    replica.store.subscribe(Secret, ({ name, after }) => {
      if (name !== "gateway" || !after) return;
      const [leaf] = readCertificates(secretValue(after, "tls.crt")!);
      const roots = replica.controller.roots.view.current.roots;
      const issuer = roots.find(({ pem }) => `${readCertificates(pem)[0]!.subjectKeyId}` === `${leaf!.authorityKeyId}`);
      const trusts = roots.filter(({ pem }) => `${secretValue(after, "ca.crt")}`.includes(pem)).map(({ name }) => name);
      seen.push(`${after.type} ${leaf!.uris} by ${issuer?.name} trusts ${trusts}`);
    });
    plane.write("settings.yaml", [
      meshConfig({ certificate: { ingressGateway, rootRotation: { gatewayDelay: "500ms" } } }),
    ]);
    await plane.until("the Secret", () => seen.length > 0);
    set(roles("inactive", "active"));
    await plane.untilRoot(replica, "a", "inactive");
    context
      .expect([...new Set(seen)])
      .toEqual(
        ["a trusts a", "a trusts a,b", "b trusts a,b", "b trusts b"].map(
          (end) => `kubernetes.io/tls spiffe://cluster.local/envoy/edge by ${end}`,
        ),
      );
    plane.write("settings.yaml", [meshConfig({})]);
    await plane.until("the Secret to go", () => !replica.store.get(Secret, "edge", "gateway"));
  });

  test.for(["a-ca", "postern-roots"])(
    "the gateway's certificate is not put in the mesh's own %s",
    async (name, context) => {
      const { plane, replica } = await setUp(context);
      const read = () => replica.store.fetch(Secret, "osm-system", name);
      const before = await read();
      const secret = { namespace: "osm-system", name };
      const ingressGateway = { subjectAltNames: ["envoy.edge.cluster.local"], validityDuration: "1h", secret };
      plane.write("settings.yaml", [meshConfig({ certificate: { ingressGateway } })]);
      const refused = () => plane.lines.some((line) => line.includes("give ingressGateway.secret another name"));
      await plane.until("a write or a refusal", async () => refused() || (await read())?.data["tls.crt"]);
      context.expect(await read()).toEqual(before);
    },
  );

  test("a mesh with no gateway never says that it waits for one", async (context) => {
    const { plane, replica, set } = await setUp(context);
    const awaited = new Set<string>();
    replica.store.subscribe(MeshRootCertificate, ({ after }) => {
      for (const { name } of after?.status?.waitingFor ?? []) awaited.add(name);
    });
    set(roles("inactive", "active"));
    await plane.untilRoot(replica, "a", "inactive");
    context.expect(awaited).toContain("trust file");
    context.expect(awaited).not.toContain("ingress gateway Secret");
  });

  test("connections retire at a rotation, and are cut when an identity is revoked", async (context) => {
    const { plane, replica, api, web, set } = await setUp(context);
    const before = handshake(web, api);
    set(roles("passive", "active"));
    await plane.untilRoot(replica, "b", "active");
    context
      .expect([web.identity.standing(before.client), api.identity.standing(before.server)])
      .toEqual([{ verdict: "retire" }, { verdict: "retire" }]);
    const after = handshake(web, api);
    context.expect(api.identity.standing(after.server)).toEqual({ verdict: "keep" });

    plane.write("revoked.yaml", [
      resource("Revocation", "web", { identity: { namespace: "shop", serviceAccount: "web" } }, "osm-system"),
    ]);
    await plane.until("the cut", () => api.identity.standing(after.server).verdict === "cut");
    context.expect(() => handshake(web, api)).toThrow("is revoked");
  });
});
