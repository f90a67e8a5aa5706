// Faults of the API server and of the network, under load. Each is made inside the test cluster's own namespaces.
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, expect, type TestContext, test } from "vitest";
import { peer } from "../peers/path.ts";
import {
  apply,
  appManifests,
  controllerPods,
  deployApp,
  postern,
  run,
  type TestPod,
  until,
  useNamespace,
} from "./testing/index.ts";
import { processOf } from "./testing/processes.ts";

const namespace = useNamespace("faults");
let web: TestPod;
let servers: TestPod[];

beforeAll(async () => {
  [[web], servers] = await Promise.all([
    deployApp({ namespace, name: "web" }),
    deployApp({ namespace, name: "api", replicas: 2 }),
  ]);
  await web.untilReaches("http://api");
});

/** Drops packets on their way between pods, with no word to either. Resolves to the way to mend that. */
async function cut({ onTestFinished }: TestContext, ...match: string[]) {
  const iptables = (verb: string) => run(peer("iptables"), ["--wait", verb, "FORWARD", ...match, "-j", "DROP"]);
  expect((await iptables("-I")).stderr).toBe("");
  onTestFinished(async () => void (await iptables("-D")));
  return () => iptables("-D");
}

async function addService(name: string) {
  await apply(appManifests({ namespace, name, service: { selector: { app: "api" } } })[1]);
}

const isConnected = async (pod: TestPod) => JSON.parse(await pod.admin("/server_info")).controller.connected;

test.concurrent("a sidecar that is cut off from the controller goes on serving, and catches up afterwards", async (context) => {
  const load = await web.startLoad({ url: "http://api" });
  const mend = await cut(context, "-s", web.ip, "-p", "tcp", "--dport", "15128");
  await addService("added-meanwhile");
  await until("the sidecar to notice", async () => !(await isConnected(web)));
  await mend();
  await web.untilReaches("http://added-meanwhile");
  expect(await load.stop()).toMatchObject({ errors: [], succeeded: expect.toSatisfy((count) => count > 0) });
});

test.concurrent("calls go round a server that is cut off, and return to it afterwards", async (context) => {
  const [lost, left] = servers;
  await left.untilReaches("http://api");
  const answeredBy = async () =>
    (await Promise.all([1, 2, 3, 4].map(() => left.call("http://api")))).map(({ headers }) => headers["x-pod"]);
  const mend = await cut(context, "-s", left.ip, "-d", lost.ip);
  let clean = 0;
  await until("only the other server to be called", async () => {
    clean = (await answeredBy()).every((pod) => pod === left.name) ? clean + 1 : 0;
    return clean === 3;
  });
  await mend();
  await until("the server to be called again", async () => (await answeredBy()).includes(lost.name));
});

test("while the API server is stopped for a minute no request fails, and all recovers unaided", async () => {
  const controllers = await controllerPods();
  const restarts = () => Promise.all([...controllers, web, ...servers].map((pod) => pod.restarts()));
  const before = await restarts();
  const loads = await Promise.all([
    web.startLoad({ url: "http://api" }),
    web.startLoad({ url: "http://api:9000", mode: "tcp" }),
  ]);

  const apiServer = processOf("kube-apiserver");
  process.kill(apiServer, "SIGSTOP");
  await sleep(60_000);
  process.kill(apiServer, "SIGCONT");

  await until("the API server", () => addService("added-afterwards").then(() => true));
  await web.untilReaches("http://added-afterwards");
  for (const load of loads)
    expect(await load.stop()).toMatchObject({ errors: [], succeeded: expect.toSatisfy((count) => count > 0) });
  await until("every check to pass", async () => (await postern(["check"])).code === 0);
  expect(await restarts()).toEqual(before);
});
