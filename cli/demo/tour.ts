// `postern demo`. Everything it prints was observed, and it fails if that is not what the mesh promises.
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { connect } from "node:tls";
import { styleText } from "node:util";
import type { IdentityDescription } from "../../sidecar/identity/mesh-identity.ts";
import { Shop } from "./shop.ts";

const CALLERS = 4;

export async function runDemo(): Promise<void> {
  const shop = new Shop();
  for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => shop.close().then(() => process.exit(1)));
  try {
    heading("Starting a controller, two sidecars and an app");
    await shop.start();
    const { webOutbound, apiInbound, app } = shop.ports;
    console.log(`   web ─→ sidecar :${webOutbound} ═ mutual TLS ═ sidecar :${apiInbound} ─→ api :${app}`);
    await firstCall(shop);
    await strangers(shop);
    await renewal(shop);
    await rotation(shop);
    await telemetry(shop);
  } finally {
    await shop.close();
  }
  console.log("\nDone, and cleaned up. To mesh your own programs, see `postern local --help`.");
}

async function firstCall(shop: Shop): Promise<void> {
  heading("web calls api");
  const response = await callApi(shop);
  const { caller = "" } = (await response.json()) as { caller?: string };
  const [, server, client] = /^By=(.*);URI=(.*)$/.exec(caller) ?? [];
  const group = /group="(\w+)"/.exec(await metric(shop, "postern_tls_handshakes_total"))?.[1];
  show("answer", `${response.status} ${response.statusText}`);
  show("key exchange", group);
  show("client", client);
  show("server", server);
}

async function strangers(shop: Shop): Promise<void> {
  heading("Strangers call api's sidecar");
  const before = shop.appRequests;
  const port = shop.ports.apiInbound;
  const whyRefused = (code: string): Promise<string> =>
    shop.waitFor(`a log line about ${code}`, async () =>
      shop
        .accessLog("api")
        .map((line): string => JSON.parse(line).response_code_details)
        .find((details) => details.startsWith(code)),
    );

  await fetch(`http://127.0.0.1:${port}/stock`).catch(() => undefined);
  show("plaintext", `refused: ${await whyRefused("plaintext_refused")}`);
  const socket = connect({ host: "127.0.0.1", port, rejectUnauthorized: false, ALPNProtocols: ["osm"] });
  socket.end("GET /stock HTTP/1.1\r\nHost: api\r\n\r\n");
  await once(socket.resume(), "close").catch(() => undefined);
  show("no certificate", `refused: ${await whyRefused("handshake_failed")}`);
  show("reached the app", String(shop.appRequests - before));
  if (shop.appRequests !== before) throw new Error("a stranger reached the app");
}

async function renewal(shop: Shop): Promise<void> {
  heading("Certificates last 10 seconds here. One is renewed under load");
  await underLoad(shop, "serial");
}

async function rotation(shop: Shop): Promise<void> {
  heading("The root is rotated under load, with `postern rotate`");
  await underLoad(shop, "rootId", () => shop.command("rotate"));
}

async function telemetry(shop: Shop): Promise<void> {
  heading("What web's sidecar recorded");
  show("metric", await metric(shop, "osm_request_total"));
  show("log line", shop.accessLog("web").at(-1));
}

/** Keeps calling until this part of api's certificate has changed, and a little longer. */
async function underLoad(shop: Shop, part: "serial" | "rootId", cause?: () => Promise<void>): Promise<void> {
  const read = async (): Promise<string | undefined> =>
    ((await (await shop.admin("api", "/certs")).json()) as IdentityDescription).certificate?.[part];
  const before = await read();
  const count = { sent: 0, failed: 0 };
  let running = true;
  const callers = Array.from({ length: CALLERS }, async () => {
    while (running) {
      const response = await callApi(shop).catch(() => undefined);
      const body = await response?.text().catch(() => undefined);
      count.sent++;
      if (!response?.ok || !body) count.failed++;
      await sleep(2);
    }
  });
  try {
    await cause?.();
    await shop.waitFor("a new certificate", async () => (await read()) !== before);
    await sleep(500);
  } finally {
    running = false;
    await Promise.all(callers);
  }
  show(part === "serial" ? "serial" : "root", `${before} → ${await read()}`);
  show("requests", `${count.sent} sent, ${count.failed} failed`);
  if (count.failed > 0) throw new Error("requests failed");
}

function callApi(shop: Shop): Promise<Response> {
  return fetch(`http://127.0.0.1:${shop.ports.webOutbound}/stock`, { signal: AbortSignal.timeout(10_000) });
}

function metric(shop: Shop, name: string): Promise<string> {
  return shop.waitFor(`the metric ${name}`, async () => {
    const scrape = await (await shop.admin("web", "/stats/prometheus")).text();
    return scrape.split("\n").find((line) => line.startsWith(`${name}{`));
  });
}

function heading(text: string): void {
  console.log(`\n${styleText("bold", text)}`);
}

function show(label: string, value: string | undefined): void {
  if (value === undefined) throw new Error(`the demo could not observe the ${label}`);
  console.log(`   ${styleText("dim", label.padEnd(16))} ${value}`);
}
