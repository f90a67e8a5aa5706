import { request } from "node:http";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { readChain } from "../../shared/pki/files.ts";
import { EXTERNAL_ACCOUNT, startPebble } from "../interop/testing/pebble.ts";
import { visit } from "../local/testing/edge.ts";
import {
  apply,
  changeMeshConfig,
  deployApp,
  get,
  HOST_ADDRESS,
  kubectl,
  podsOf,
  postern,
  readyPods,
  until,
  upgrade,
  useNamespace,
} from "./testing/index.ts";

const EDGE = "postern-edge";
const shop = useNamespace("edge-shop");
const pebble = await startPebble({
  host: HOST_ADDRESS,
  config: { tlsPort: 443, httpPort: 80, externalAccountBindingRequired: true },
});
const { directoryUrl: directory, ca } = pebble.server;
const orders = () => pebble.log().match(/Added order/g)?.length;
const reach = (address: string) =>
  until(`${address} to serve`, () => visit(address === serviceIp ? 443 : 8443, "shop.test", pebble.roots[0], address));
let serviceIp = "";

beforeAll(async () => {
  const acme = { directory, ca, acceptTOS: true, externalAccountSecret: "eab" };
  const routes = [{ domain: "shop.test", target: `web.${shop}:80` }];
  const installed = upgrade({ edge: { enabled: true, replicas: 2, routes, acme, service: { type: "ClusterIP" } } });
  const prepared = until("the gateway's Service", () => get("service", EDGE, "-n", EDGE)).then(async ({ spec }) => {
    serviceIp = spec.clusterIP;
    await pebble.dns("add-a", { host: "shop.test.", addresses: [serviceIp] });
    await apply({
      apiVersion: "v1",
      kind: "Secret",
      metadata: { name: "eab", namespace: EDGE },
      stringData: EXTERNAL_ACCOUNT,
    });
  });
  await Promise.all([installed, prepared, deployApp({ namespace: shop, name: "web" })]);
});

afterAll(async () => {
  await pebble.close();
  await upgrade();
});

test("the gateway gets a certificate by ACME, reaches the app, and redirects HTTP", async () => {
  await reach(serviceIp);
  const location = await new Promise((resolve, reject) => {
    const options = { host: serviceIp, path: "/cart", headers: { host: "shop.test" }, agent: false };
    request(options, (response) => resolve(response.resume().headers.location))
      .on("error", reject)
      .end();
  });
  expect(location).toBe("https://shop.test/cart");
});

test("the mesh's policy applies to the gateway, under its own identity", async () => {
  onTestFinished(
    await changeMeshConfig({ traffic: { enablePermissiveTrafficPolicyMode: false, enableEgress: false } }),
  );
  const refusal = () => visit(443, "shop.test", pebble.roots[0], serviceIp).then(() => "", String);
  await until("a refusal", async () => (await refusal()).includes("HTTP/1.1 403"));
  const metadata = { name: "edge", namespace: shop };
  const account = (name: string, namespace: string) => ({ kind: "ServiceAccount", name, namespace });
  const rules = [{ kind: "HTTPRouteGroup", name: "edge", matches: ["all"] }];
  const spec = { destination: account("web", shop), sources: [account(EDGE, EDGE)], rules };
  await apply([
    {
      apiVersion: "specs.smi-spec.io/v1alpha4",
      kind: "HTTPRouteGroup",
      metadata,
      spec: { matches: [{ name: "all" }] },
    },
    { apiVersion: "access.smi-spec.io/v1alpha3", kind: "TrafficTarget", metadata, spec },
  ]);
  await reach(serviceIp);
});

test("replicas, and their successors, serve the one certificate that the Secret holds", async () => {
  const { data } = await get("secret", "postern-edge-certificates", "-n", EDGE);
  const { serial } = readChain(Buffer.from(data["shop.test.pem"], "base64"))[0]!;
  const before = orders();
  await kubectl(["delete", "pod", (await podsOf(EDGE, EDGE))[0]!.name, "-n", EDGE, "--wait=false"]);
  for (const { ip } of await readyPods(EDGE, EDGE, 2)) expect((await reach(ip)).certificate.serial).toBe(serial);
  expect(orders()).toBe(before);
  const { stdout } = await postern([
    "cert",
    "list",
    "--cache-secret",
    `${EDGE}/postern-edge-certificates`,
    "-o",
    "json",
  ]);
  expect(JSON.parse(stdout)).toMatchObject([{ name: "shop.test", status: "valid", serial }]);
});

test("a gateway pod that was given no sidecar deletes itself", async () => {
  const { spec } = (await get("deployment", EDGE, "-n", EDGE)).spec.template;
  const metadata = {
    name: "bare",
    namespace: EDGE,
    annotations: { "openservicemesh.io/sidecar-injection": "disabled" },
  };
  await apply({ apiVersion: "v1", kind: "Pod", metadata, spec });
  await until(
    "the pod to go",
    async () => (await kubectl(["get", "pod", "bare", "-n", EDGE, "--ignore-not-found"])) === "",
  );
  expect(await podsOf(EDGE, EDGE)).toHaveLength(2);
});
