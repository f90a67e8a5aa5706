// POSTERN_SCREENSHOT=docs/dashboard.png saves the picture that the docs show.
import { setTimeout as sleep } from "node:timers/promises";
import { type Browser, chromium, type Page } from "playwright-core";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import {
  type App,
  type Load,
  postern,
  resource,
  service,
  startApp,
  startLoad,
  startMesh,
  type TestMesh,
  workload,
} from "../local/testing/index.ts";
import { peer } from "../peers/path.ts";
import { startDashboard } from "./testing/dashboard.ts";

/** Who calls whom, and the pause between calls. */
const CALLS: Record<string, Record<string, number>> = {
  gateway: { storefront: 15 },
  storefront: { catalog: 20, checkout: 60 },
  catalog: { stock: 50 },
  checkout: { stock: 120, payments: 60 },
  stock: {},
  payments: {},
};

let mesh: TestMesh;
let app: App;
let loads: Load[];
let dashboard: Awaited<ReturnType<typeof startDashboard>>;
let browser: Browser;
let page: Page;
const problems: string[] = [];
const soon = { timeout: 60_000 };

beforeAll(async () => {
  let payments = 0;
  app = await startApp(async ({ url }, response) => {
    await sleep(url === "/payments" ? 30 : 2);
    response.writeHead(url === "/payments" && payments++ % 8 === 0 ? 500 : 200).end("ok");
  });
  const names = Object.keys(CALLS);
  const workloads = await Promise.all(
    names.map((name) =>
      workload(`${name}-1`, { serves: [app.port], calls: Object.keys(CALLS[name]!).map((to) => `${to}:80`) }),
    ),
  );
  mesh = await startMesh([
    ...workloads,
    ...names.map((name) => service(name, [{ port: 80, targetPort: app.port, appProtocol: "http" }])),
  ]);
  loads = names.flatMap((name, index) =>
    Object.entries(CALLS[name]!).map(([to, pauseMs]) =>
      startLoad(workloads[index]!.outbound(`${to}:80`), { path: `/${to}`, connections: 1, pauseMs }),
    ),
  );

  dashboard = await startDashboard("--local", mesh.dir);
  browser = await chromium.launch({ executablePath: peer("chromium") });
  page = await browser.newPage({ viewport: { width: 1400, height: 800 }, colorScheme: "dark" });
  page.on("console", (message) => message.type() === "error" && problems.push(message.text()));
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("request", (request) => request.url().startsWith(dashboard.url) || problems.push(request.url()));
  await page.goto(dashboard.url);
});

afterAll(async () => {
  await browser?.close();
  await dashboard?.stop();
  await Promise.all((loads ?? []).map((load) => load.stop()));
  await mesh?.close();
  await app.close();
});

const textOf = (selector: string) => () => page.locator(selector).textContent();

test("the graph shows who calls whom, with rate, errors and latency, and needs nothing from outside", async () => {
  await expect.poll(() => page.locator(".edge:not(.idle)").count(), soon).toBe(6);
  await expect
    .poll(textOf('.node.bad[data-id="shop/payments"]'), soon)
    .toMatch(/[\d.]+\/s · p99 [\d.]+ m?s[\d.]+% 5xx/);
  expect(await page.locator('.edge.good[data-from="shop/storefront"][data-to="shop/catalog"]').count()).toBe(1);
  expect(problems).toEqual([]);
});

test("each proxy's certificate is listed", async () => {
  expect(await page.locator("#proxies tr").count()).toBe(6);
  expect(await textOf("#proxies tr:first-child")()).toMatch(
    /shop\/catalog-1spiffe:\/\/cluster.local\/catalog\/shop[0-9a-f]{8}osm-mesh-root-certificate24 hin sync/,
  );
});

test("a rotation shows its progress, and names the proxy that it waits for", async () => {
  const frozen = mesh.pid("shop/stock-1")!;
  const provider = { tresor: { ca: { secretRef: { name: "next-root", namespace: "osm-system" } } } };
  process.kill(frozen, "SIGSTOP");
  onTestFinished(() => void process.kill(frozen, "SIGCONT"));
  mesh.write("root.yaml", [resource("MeshRootCertificate", "next-root", { role: "passive", provider }, "osm-system")]);
  await expect.poll(textOf(".root:first-child"), soon).toMatch(/next-roottrusting.*5 of 6.*Waiting for shop\/stock-1/);
  process.kill(frozen, "SIGCONT");
  await expect.poll(textOf(".root:first-child"), soon).toMatch(/next-roottrusted/);

  const path = process.env.POSTERN_SCREENSHOT;
  if (!path) return;
  // Until the frozen proxy's slow answers have left the averages.
  await sleep(24_000);
  await page.screenshot({ path, fullPage: true });
});

test("the page says when the command has stopped, and the command says when there is no mesh", async () => {
  expect(await dashboard.stop()).toBe(0);
  await expect.poll(textOf("#link"), soon).toBe("postern dashboard has stopped");
  const { status, stderr } = await postern(["dashboard", "--local", import.meta.dirname]);
  expect([status, stderr]).toEqual([1, expect.stringContaining("no mesh is running")]);
});
