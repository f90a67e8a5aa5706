import { readFileSync } from "node:fs";
import { connect } from "node:tls";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { Revocation } from "../../shared/api/revocation.ts";
import { createCsr, type Names } from "../../shared/pki/csr.ts";
import { generateKey } from "../../shared/pki/keys.ts";
import { MAX_CONTROLLER_MESSAGE_BYTES, MAX_SIDECAR_MESSAGE_BYTES } from "../../shared/protocol/messages.ts";
import { MessageStream } from "../../shared/protocol/stream.ts";
import { ControlPlane, handshake, type Replica, SERVER_NAME, type Sidecar } from "./testing/in-process.ts";
import { meshConfig, service, workload } from "./testing/index.ts";

describe("a running controller", () => {
  let plane: ControlPlane;
  let replica: Replica;
  let api: Sidecar;
  let web: Sidecar;

  beforeAll(async () => {
    const workloads = [
      workload("api-1", { serves: [8080] }),
      workload("web-1", { calls: ["api:80"] }),
      workload("raw-1"),
    ];
    plane = new ControlPlane([...(await Promise.all(workloads)), service("api", [{ port: 80, targetPort: 8080 }])]);
    replica = await plane.replica();
    [api, web] = await Promise.all([plane.sidecar("api-1", replica), plane.sidecar("web-1", replica)]);
  });
  afterAll(() => plane[Symbol.asyncDispose]());

  /** A client that says what it is told to, over OpenSSL. */
  function rawSidecar(hello: object = {}) {
    const ca = readFileSync(web.bootstrap.trustFile);
    const socket = connect({ host: "127.0.0.1", port: replica.port, servername: SERVER_NAME, ca });
    const heard: { type: string }[] = [];
    const options = { maxMessageBytes: MAX_CONTROLLER_MESSAGE_BYTES, onClose() {} };
    const stream = new MessageStream(socket, { ...options, onMessage: (message) => heard.push(message) });
    stream.send({
      type: "hello",
      versions: [1, 99],
      release: "test",
      token: replica.tokenFor("raw-1"),
      epoch: 0,
      ...hello,
    });
    const hear = (...types: string[]) =>
      plane.until(types.join(), () => heard.find(({ type }) => types.includes(type)));
    return { stream, hear, heard, [Symbol.dispose]: () => stream.close() };
  }

  async function ask(names: Names, purpose = "mesh") {
    using raw = rawSidecar();
    await raw.hear("welcome");
    const root = replica.controller.roots.view.current.signer;
    raw.stream.send({ type: "added in a later release" });
    raw.stream.send({ type: "csr", request: 1, purpose, root, csr: createCsr(await generateKey(), names) });
    return await raw.hear("certificate", "denied");
  }
  const own = { dnsNames: ["raw.shop.cluster.local"], uris: ["spiffe://cluster.local/raw/shop"] };

  test("lets sidecars meet under post-quantum mutual TLS, and resume", () => {
    expect(handshake(web, api)).toMatchObject({
      state: { group: "X25519MLKEM768", offeredAlpn: ["osm"], alpn: undefined, resumed: false },
      client: { peer: { id: "spiffe://cluster.local/api/shop" } },
      server: { peer: { id: "spiffe://cluster.local/web/shop", account: "shop/web" } },
    });
    expect(handshake(web, api)).toMatchObject({ state: { resumed: true }, server: { peer: { account: "shop/web" } } });
  });

  test("has a client refuse a server of another account", () => {
    expect(() => handshake(web, api, "shop/db")).toThrow("not service account shop/db");
  });

  test("signs the names of the proven workload", async () => {
    expect(await ask(own)).toMatchObject({ type: "certificate" });
  });

  test.each<[string, Names]>([
    ["another identity", { dnsNames: ["api.shop.cluster.local"], uris: ["spiffe://cluster.local/api/shop"] }],
    ["one more name", { ...own, dnsNames: [...own.dnsNames, SERVER_NAME] }],
    ["another common name", { ...own, commonName: "admin" }],
  ])("refuses a CSR for %s", async (_, names) => {
    expect(await ask(names)).toMatchObject({ type: "denied", code: "REQUEST_INVALID" });
  });

  test("gives no certificate for the Workload API to a workload that has not opted in", async () => {
    expect(await ask(own, "workload-api")).toMatchObject({ type: "denied", code: "NOT_ALLOWED" });
  });

  test.each([
    ["a wrong token", { token: "shop/raw-1/guess" }, "TOKEN_REFUSED"],
    ["no protocol in common", { versions: [99] }, "VERSION_UNSUPPORTED"],
    ["a malformed hello", { epoch: "new" }, "BAD_MESSAGE"],
    ["a message over the limit", { token: "x".repeat(MAX_SIDECAR_MESSAGE_BYTES) }, "BAD_MESSAGE"],
    ["a request before any hello", { type: "ack", sequence: 1 }, "BAD_MESSAGE"],
  ])("answers %s with the reason, and nothing else", async (_, hello, code) => {
    using raw = rawSidecar(hello);
    await plane.until("the stream to close", () => raw.stream.closed);
    expect(raw.heard).toMatchObject([{ type: "goodbye", code }]);
  });

  test("sends a sidecar no more configuration until it has acknowledged the last", async () => {
    using raw = rawSidecar();
    await raw.hear("config");
    for (const logLevel of ["error", "info"]) {
      plane.write("settings.yaml", [meshConfig({ sidecar: { logLevel, maxDataPlaneConnections: 0 } })]);
      await plane.until("the change", () => web.configs.at(-1)!.settings.logLevel === logLevel);
    }
    expect(web.configs.at(-1)!.services).toBe(web.configs[0]!.services);
    const configs = () => raw.heard.filter(({ type }) => type === "config");
    expect(configs()).toHaveLength(1);
    raw.stream.send({ type: "ack", sequence: 1 });
    await plane.until("the sum of the changes", () => configs().length === 2);
    expect(configs()[1]).toEqual({ type: "config", sequence: 2, sections: { settings: web.configs.at(-1)!.settings } });
  });

  test("turns a sidecar away past maxDataPlaneConnections, and counts it", async () => {
    plane.write("settings.yaml", [meshConfig({ sidecar: { logLevel: "warn", maxDataPlaneConnections: 2 } })]);
    await plane.until("the change", () => web.configs.at(-1)!.settings.logLevel === "warn");
    using raw = rawSidecar();
    expect(await raw.hear("goodbye")).toMatchObject({ code: "TOO_MANY_PROXIES" });
    const metrics = await replica.controller.registry.metrics();
    expect(metrics).toContain("osm_proxy_max_connections_rejected 1\n");
    expect(metrics).toContain("osm_proxy_connect_count 2\n");
    expect(metrics).toContain("osm_cert_issued_count 3\n");
  });

  test("has a revoked certificate cut and replaced, though its session could be resumed", async () => {
    const before = handshake(web, api);
    const serial = before.server.peer!.serial;
    let refusal: unknown;
    const stop = api.identity.subscribe(() => {
      refusal ??= Promise.try(handshake, web, api).catch(String);
    });
    await replica.store.createIfAbsent(Revocation, {
      metadata: { namespace: "osm-system", name: "r" },
      spec: { serial },
    });
    await plane.until("another certificate", () => web.identity.describe().certificate!.serial !== serial);
    stop();
    expect(await refusal).toContain("is revoked");
    expect(api.identity.standing(before.server)).toMatchObject({ verdict: "cut" });
    expect(api.identity.standing(handshake(web, api).server)).toEqual({ verdict: "keep" });
  });
});

test("two replicas that start at once make one root; sidecars outlast a restart and catch up unaided", async () => {
  const workloads = await Promise.all([
    workload("api-1", { serves: [8080] }),
    workload("web-1", { calls: ["api:80"] }),
  ]);
  await using plane = new ControlPlane(workloads);
  const [first, second] = await Promise.all([plane.replica(), plane.replica({ leads: false })]);
  const { pem } = first.controller.roots.trust();
  expect(second.controller.roots.trust().pem).toBe(pem);
  const [api, web] = await Promise.all([plane.sidecar("api-1", second), plane.sidecar("web-1", first)]);
  const { serial } = web.identity.describe().certificate!;

  await Promise.all([first.stop(), second.stop()]);
  await plane.until("staleness to show", () => web.status.disconnectedSince);
  expect(web.status).toMatchObject({ connected: false, lastContact: expect.any(Number) });
  expect(handshake(web, api).server.peer!.account).toBe("shop/web");

  plane.write("service.yaml", [service("api", [{ port: 80, targetPort: 8080 }])]);
  const again = await plane.replica({ port: first.port });
  web.useTokenOf(again);
  await plane.until("the Service made meanwhile", () => web.configs.at(-1)!.services["shop/api:80"]);
  expect(again.controller.roots.trust().pem).toBe(pem);
  expect(web.status).toMatchObject({ connected: true, disconnectedSince: undefined });
  expect(web.identity.describe().certificate!.serial).toBe(serial);
});
