import { beforeAll, describe, expect, test } from "vitest";
import {
  APP_IMAGE,
  api,
  apply,
  deployApp,
  get,
  kubectl,
  podsOf,
  podTemplate,
  type TestPod,
  until,
  useNamespace,
} from "./testing/index.ts";

const namespace = useNamespace("lifecycle");
let server: TestPod;

beforeAll(async () => {
  [server] = await deployApp({ namespace, name: "server" });
  await server.untilReaches("http://server");
});

function job(name: string, exitCode: number) {
  const calls = (container: string, code: number) => ({
    name: container,
    image: APP_IMAGE,
    args: ["call", `http://server/${name}/${container}`, String(code)],
  });
  const spec = { restartPolicy: "Never", initContainers: [calls("init", 0)], containers: [calls("app", exitCode)] };
  const template = { metadata: { labels: { app: name } }, spec };
  return { apiVersion: "batch/v1", kind: "Job", metadata: { namespace, name }, spec: { backoffLimit: 0, template } };
}

const ended = (statuses = []) => Object.fromEntries(statuses.map(({ name, state }) => [name, state.terminated]));

describe.concurrent("a meshed pod", () => {
  test("can call a Service as its first act, from an init container too, and a Job ends as its app does", async () => {
    await apply([job("succeeds", 0), job("fails", 1)]);
    for (const [name, condition, exitCode] of [
      ["succeeds", "Complete", 0],
      ["fails", "Failed", 1],
    ]) {
      await kubectl(["wait", `--for=condition=${condition}`, `job/${name}`, "-n", namespace, "--timeout=180s"]);
      const [
        {
          manifest: { status },
        },
      ] = await podsOf(namespace, name);
      // A call that fails makes the app exit with 9, and a sidecar that the kubelet had to kill exits with 137.
      const states = ended([...status.initContainerStatuses, ...status.containerStatuses]);
      expect(states).toMatchObject({ init: { exitCode: 0 }, app: { exitCode }, envoy: { exitCode: 0 } });
      // Generous, for a busy node, yet short of the 30 s grace period that a lingering sidecar would use up.
      expect(Date.parse(states.envoy.finishedAt) - Date.parse(states.app.finishedAt)).toBeLessThan(20_000);
      expect(await server.seen()).toEqual(expect.arrayContaining([`/${name}/init`, `/${name}/app`]));
    }
  });

  test("finishes a request while it is deleted, calls out 10 s later, and its sidecar exits after it", async () => {
    const [leaving] = await deployApp({
      namespace,
      name: "leaving",
      container: { env: [{ name: "LAST_CALL", value: "http://server/last" }] },
    });
    await server.untilReaches("http://leaving");
    // The finalizer keeps the pod's last status there to be read.
    const hold = (finalizers: string[]) =>
      api.call("PATCH", `/api/v1/namespaces/${namespace}/pods/${leaving.name}`, { body: { metadata: { finalizers } } });
    await hold(["postern.mesh/test"]);
    try {
      const inFlight = server.call("http://leaving/slow?delayMs=8000");
      await until("the request to arrive", async () => (await leaving.seen()).includes("/slow?delayMs=8000"));
      await kubectl(["delete", "deployment", "leaving", "-n", namespace, "--wait=false"]);
      expect((await inFlight).status).toBe(200);

      const { app, envoy } = await until("both containers to exit", async () => {
        const { status } = await get("pod", leaving.name, "-n", namespace);
        const states = ended([...status.initContainerStatuses, ...status.containerStatuses]);
        return states.app && states.envoy && states;
      });
      expect(app).toMatchObject({ exitCode: 0, message: "200" });
      expect(envoy.exitCode).toBe(0);
      expect(envoy.finishedAt >= app.finishedAt).toBe(true);
    } finally {
      await hold([]);
    }
  });

  test("gets from each kind of probe what an unmeshed pod gets", async () => {
    const probes = {
      "http-up": { httpGet: { port: 8080, path: "/healthy" } },
      "tcp-up": { tcpSocket: { port: 9000 } },
      "grpc-up": { grpc: { port: 9090 } },
      "http-failing": { httpGet: { port: 8080, path: "/?status=500" } },
      "grpc-failing": { grpc: { port: 9090, service: "sick" } },
      "http-closed": { httpGet: { port: 7000 } },
      "tcp-closed": { tcpSocket: { port: 7000 } },
      "grpc-closed": { grpc: { port: 7000 } },
    };
    // A container has one readiness probe, so each probe gets an idle container beside the app.
    const idle = Object.entries(probes).map(([name, probe]) => ({
      name,
      image: APP_IMAGE,
      command: ["/bin/sleep", "3600"],
      readinessProbe: { ...probe, periodSeconds: 2, timeoutSeconds: 10 },
    }));
    const results = ["enabled", "disabled"].map(async (injection) => {
      const name = `probed-${injection}`;
      const annotations = { "openservicemesh.io/sidecar-injection": injection };
      const { metadata, spec } = podTemplate({
        name,
        annotations,
        container: { env: [{ name: "GRPC_PORT", value: "9090" }] },
      });
      await apply({
        apiVersion: "v1",
        kind: "Pod",
        metadata: { ...metadata, namespace, name },
        spec: { containers: [...spec.containers, ...idle] },
      });
      return until(`a verdict on each probe of ${name}`, async () => {
        const { status } = await get("pod", name, "-n", namespace);
        const { items } = await get(
          "events",
          "-n",
          namespace,
          `--field-selector=involvedObject.name=${name},reason=Unhealthy`,
        );
        const ready = status.containerStatuses.filter(({ ready }) => ready).map(({ name }) => name);
        const failed = (probe: string) =>
          items.some(({ involvedObject }) => involvedObject.fieldPath.includes(`{${probe}}`));
        return (
          ready.includes("app") &&
          Object.keys(probes).every((probe) => ready.includes(probe) || (!probe.endsWith("-up") && failed(probe))) &&
          ready
        );
      });
    });
    const [meshed, unmeshed] = await Promise.all(results);
    expect(meshed).toEqual(unmeshed);
    expect(meshed).toEqual(["app", "grpc-up", "http-up", "tcp-up"]);
  });

  test("has its HTTP hooks delivered", async () => {
    // The hook is slow, so that the app can still be asked about it.
    const lifecycle = { preStop: { httpGet: { port: "web", path: "/pre-stop?delayMs=20000" } } };
    const [hooked] = await deployApp({ namespace, name: "hooked", container: { lifecycle } });
    await kubectl(["delete", "deployment", "hooked", "-n", namespace, "--wait=false"]);
    await until("the hook", async () => (await hooked.seen()).includes("/pre-stop?delayMs=20000"));
  });
});
