import { drawGraph } from "./graph.js";
import { html, latency, percent, plural, rate, span, toneOf } from "./view.js";

const POLL_MS = 2000;

const byId = (id) => document.getElementById(id);
const pill = (tone, text) => html("span", { class: `pill ${tone}` }, text);

function bar(tone, ratio) {
  const filled = html("span", {});
  filled.style.width = `${Math.max(0, Math.min(1, ratio)) * 100}%`;
  return html("span", { class: `bar ${tone}` }, filled);
}

function stateOf({ error, certificate, staleSeconds }, now) {
  if (error) return ["bad", "unreachable"];
  if (!certificate) return ["warn", "no certificate"];
  if (certificate.notAfter <= now) return ["bad", "expired"];
  return staleSeconds > 0 ? ["warn", `stale for ${span(staleSeconds * 1000)}`] : ["good", "in sync"];
}

function summaryTiles({ total, services, proxies, time }) {
  const healthy = proxies.filter((proxy) => stateOf(proxy, time)[0] === "good").length;
  return [
    ["Requests", rate(total.requestsPerSecond)],
    ["Errors", percent(total.errorRatio), total.errorRatio >= 0.005 && toneOf(total)],
    ["Latency, p50", latency(total.p50Ms)],
    ["Latency, p99", latency(total.p99Ms)],
    ["Services", services.length],
    ["Proxies in sync", `${healthy} of ${proxies.length}`, healthy < proxies.length && "warn"],
  ].map(([name, value, tone]) => html("div", {}, html("dt", {}, name), html("dd", { class: tone || "" }, value)));
}

function rootCard(root, { proxies, time }) {
  const signed = proxies.filter(({ certificate }) => certificate && certificate.root === root.id).length;
  const tone = root.failed ? "bad" : !root.settled ? "warn" : root.role === "inactive" ? "idle" : "good";
  const expiry = root.notAfter && Date.parse(root.notAfter) - time;
  const lines = [
    html(
      "p",
      { class: "quiet" },
      `Role ${root.role}`,
      expiry && (expiry > 0 ? ` · expires in ${span(expiry)}` : " · expired"),
    ),
    root.total > 0 &&
      html("p", {}, `Acknowledged by ${root.acknowledged} of ${root.total}`, bar(tone, root.acknowledged / root.total)),
    proxies.length > 0 &&
      html("p", {}, `Signs ${signed} of ${plural(proxies.length, "certificate")}`, bar(tone, signed / proxies.length)),
    root.waitingFor.length > 0 && html("p", {}, `Waiting for ${root.waitingFor.join(", ")}`),
    root.failed && html("p", { class: "quiet" }, root.message),
  ];
  return html("div", { class: "root" }, html("h3", {}, root.name, pill(tone, root.state ?? "pending")), ...lines);
}

function certificateCells({ id, serial, root, notBefore, notAfter }, { roots, time }) {
  const left = (notAfter - time) / (notAfter - notBefore);
  return [
    html("td", {}, html("code", {}, id)),
    html("td", { title: serial }, html("code", { class: "quiet" }, serial.slice(0, 8))),
    html("td", {}, roots.find((one) => one.id === root)?.name ?? root.slice(0, 12)),
    html(
      "td",
      { title: new Date(notAfter).toISOString() },
      bar(left < 0.2 ? "bad" : "good", left),
      span(Math.max(0, notAfter - time)),
    ),
  ];
}

function proxyRow(proxy, snapshot) {
  const { namespace, pod, certificate, error } = proxy;
  return html(
    "tr",
    {},
    html("td", {}, html("span", { class: "quiet" }, `${namespace}/`), pod),
    ...(certificate ? certificateCells(certificate, snapshot) : [html("td", { class: "error", colspan: 4 }, error)]),
    html("td", {}, pill(...stateOf(proxy, snapshot.time))),
  );
}

function show(snapshot) {
  const { title, services, roots, proxies, omitted } = snapshot;
  byId("title").textContent = title;
  byId("summary").replaceChildren(...summaryTiles(snapshot));
  byId("no-services").hidden = services.length > 0;
  drawGraph(byId("graph"), snapshot);
  const rotating = roots.filter(({ role }) => role !== "inactive").length > 1 || roots.some(({ settled }) => !settled);
  byId("rotation-note").textContent = rotating ? "rotation under way" : "no rotation under way";
  byId("roots").replaceChildren(...roots.map((root) => rootCard(root, snapshot)));
  byId("omitted").textContent = omitted > 0 ? `${omitted} more are left out; choose some with --namespace` : "";
  byId("proxies").replaceChildren(...proxies.map((proxy) => proxyRow(proxy, snapshot)));
}

function showLink(tone, text) {
  Object.assign(byId("link"), { className: `pill ${tone}`, textContent: text });
}

async function poll() {
  try {
    if (document.hidden) return;
    const response = await fetch("snapshot.json");
    const body = await response.json();
    if (!response.ok) return showLink("bad", body.message);
    show(body);
    showLink("good", "live");
  } catch {
    showLink("bad", "postern dashboard has stopped");
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

poll();
