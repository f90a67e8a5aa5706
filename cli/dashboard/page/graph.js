// Draws the services in columns, callers to the left of those they call.
import { latency, percent, plural, rate, svg, throughput, toneOf } from "./view.js";

const NODE = { width: 208, height: 72 };
const STEP = { x: 350, y: 100 };
const MARGIN = 12;

const clip = (text, length) => (text.length > length ? `${text.slice(0, length - 1)}…` : text);

/** A service stands one column past its furthest caller. A call that closes a cycle does not count. */
function columnsOf(ids, edges) {
  const callers = Map.groupBy(edges, (edge) => edge.to);
  const depths = new Map();
  const depthOf = (id) => {
    if (!depths.has(id)) {
      depths.set(id, -1);
      depths.set(id, 1 + Math.max(-1, ...(callers.get(id) ?? []).map((edge) => depthOf(edge.from))));
    }
    return depths.get(id);
  };
  const columns = [];
  for (const id of ids.toSorted()) {
    columns[depthOf(id)] ??= [];
    columns[depthOf(id)].push(id);
  }
  return columns;
}

/** Each column is ordered by where its callers are, which keeps most lines from crossing. */
function place(columns, edges) {
  const rows = Math.max(...columns.map((column) => column.length));
  const places = new Map();
  for (const [index, column] of columns.entries()) {
    const pull = (id) => {
      const callers = edges.filter((edge) => edge.to === id && places.has(edge.from));
      return callers.reduce((sum, edge) => sum + places.get(edge.from).y, 0) / (callers.length || 1);
    };
    const pulls = new Map(column.map((id) => [id, pull(id)]));
    for (const [row, id] of column.toSorted((a, b) => pulls.get(a) - pulls.get(b)).entries()) {
      places.set(id, { x: MARGIN + index * STEP.x, y: MARGIN + (row + (rows - column.length) / 2) * STEP.y });
    }
  }
  return { places, rows };
}

function summary(traffic) {
  if (traffic.requestsPerSecond > 0) return rate(traffic.requestsPerSecond);
  return traffic.bytesPerSecond > 0 ? throughput(traffic.bytesPerSecond) : "";
}

function describe(traffic) {
  if (traffic.requestsPerSecond === 0) return summary(traffic) || "idle";
  const { errorRatio, p50Ms, p99Ms } = traffic;
  return `${summary(traffic)}, ${percent(errorRatio)} errors, p50 ${latency(p50Ms)}, p99 ${latency(p99Ms)}`;
}

/** One that skips a column, or goes back, runs in the gap between two rows so that no service hides it. */
function route(start, end, lane) {
  const curve = (from, to) => `C${(from.x + to.x) / 2},${from.y} ${(from.x + to.x) / 2},${to.y} ${to.x},${to.y}`;
  const gap = STEP.x - NODE.width;
  if (end.x > start.x && end.x - start.x <= gap) {
    return { d: `M${start.x},${start.y} ${curve(start, end)}`, x: (start.x + end.x) / 2, y: (start.y + end.y) / 2 };
  }
  if (end.x > start.x) {
    const [enter, leave] = [start.x + gap, end.x - gap].map((x) => ({ x, y: lane }));
    const d = `M${start.x},${start.y} ${curve(start, enter)} L${leave.x},${lane} ${curve(leave, end)}`;
    return { d, x: (enter.x + leave.x) / 2, y: lane };
  }
  const out = `C${start.x + 40},${start.y} ${start.x + 40},${lane} ${start.x},${lane}`;
  const back = `C${end.x - 40},${lane} ${end.x - 40},${end.y} ${end.x},${end.y}`;
  return { d: `M${start.x},${start.y} ${out} L${end.x},${lane} ${back}`, x: (start.x + end.x) / 2, y: lane };
}

function laneBetween(from, to, places) {
  const passed = [...places.values()].filter(({ x }) =>
    to.x > from.x ? x > from.x && x < to.x : x >= to.x && x <= from.x,
  );
  const isFree = (y) => passed.every((node) => y < node.y - 4 || y > node.y + NODE.height + 4);
  const wanted = (from.y + to.y + NODE.height) / 2;
  const below = passed.map((node) => node.y + (NODE.height + STEP.y) / 2);
  return [wanted, ...below.toSorted((a, b) => Math.abs(a - wanted) - Math.abs(b - wanted))].find(isFree) ?? below[0];
}

function drawEdge({ from, to, traffic }, places) {
  const [source, target] = [places.get(from), places.get(to)];
  const start = { x: source.x + NODE.width, y: source.y + NODE.height / 2 };
  const end = { x: target.x - 9, y: target.y + NODE.height / 2 };
  const { d, x, y } = route(start, end, laneBetween(source, target, places));
  const label = summary(traffic);
  const width = Math.min(9, 2.5 + 2 * Math.log10(1 + traffic.requestsPerSecond));
  return svg(
    "g",
    { class: `edge ${toneOf(traffic)}`, "data-from": from, "data-to": to },
    svg("title", {}, `${from} → ${to}: ${describe(traffic)}`),
    svg("path", { class: "track", d, "stroke-width": width }),
    svg("path", { class: "flow", d, "stroke-width": width * 0.7 }),
    svg("path", { class: "head", d: `M${end.x - 1},${end.y - 6} l10,6 l-10,6z` }),
    label &&
      svg("rect", { x: x - label.length * 3.5 - 7, y: y - 10, width: label.length * 7 + 14, height: 20, rx: 10 }),
    svg("text", { class: "detail", x, y: y + 4 }, label),
  );
}

function drawNode({ id, proxies, traffic }, { x, y }, calls) {
  const [namespace, name] = id.includes("/") ? id.split("/") : [undefined, id];
  const isHttp = traffic.requestsPerSecond > 0;
  const sends = calls.some((edge) => toneOf(edge.traffic) !== "idle");
  const tone = toneOf(traffic) === "idle" && sends ? "good" : toneOf(traffic);
  const failing = traffic.errorRatio > 0;
  const count = failing ? "" : ` · ${plural(proxies, "proxy", "proxies")}`;
  const where = namespace ? clip(namespace, 16) + count : "outside the mesh";
  const load = isHttp ? `${summary(traffic)} · p99 ${latency(traffic.p99Ms)}` : summary(traffic);
  return svg(
    "g",
    { class: `node ${tone} ${proxies === 0 ? "outside" : ""}`, transform: `translate(${x},${y})`, "data-id": id },
    svg("title", {}, `${id}: ${describe(traffic)}`),
    svg("rect", { ...NODE, rx: 10 }),
    svg("circle", { cx: 17, cy: 19, r: 4 }),
    svg("text", { class: "name", x: 28, y: 24 }, clip(name, 19)),
    svg("text", { class: "detail", x: 13, y: 42 }, where),
    svg("text", { class: "detail", x: 13, y: 60 }, load || (sends ? "client" : "idle")),
    failing &&
      svg(
        "text",
        { class: "errors", x: NODE.width - 12, y: 42, "text-anchor": "end" },
        `${percent(traffic.errorRatio)} 5xx`,
      ),
  );
}

export function drawGraph(canvas, { services, edges }) {
  canvas.style.display = services.length > 0 ? "" : "none";
  if (services.length === 0) return;
  const columns = columnsOf(
    services.map(({ id }) => id),
    edges,
  );
  const { places, rows } = place(columns, edges);
  const goesBack = edges.some(({ from, to }) => places.get(to).x <= places.get(from).x);
  const side = goesBack ? 36 : 0;
  const width = 2 * (MARGIN + side) + (columns.length - 1) * STEP.x + NODE.width;
  canvas.setAttribute("viewBox", `${-side} 0 ${width} ${MARGIN + rows * STEP.y}`);
  // It shrinks to fit until the text would be too small, and then scrolls.
  canvas.style.width = `clamp(${width * 0.7}px, 100%, ${width}px)`;
  canvas.replaceChildren(
    ...edges.map((edge) => drawEdge(edge, places)),
    ...services.map((service) =>
      drawNode(
        service,
        places.get(service.id),
        edges.filter((edge) => edge.from === service.id),
      ),
    ),
  );
  // On one clock, the dots keep their places when the picture is redrawn.
  for (const animation of canvas.getAnimations({ subtree: true })) animation.startTime = 0;
}
