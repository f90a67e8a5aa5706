// Building elements and wording numbers. Names from the mesh only ever become text nodes, never markup.

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.filter((child) => child || child === 0));
  return node;
}

export const html = (tag, attributes, ...children) => build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const short = (value) => (value >= 100 ? Math.round(value).toLocaleString("en") : String(Number(value.toFixed(1))));

export const rate = (perSecond) => `${short(perSecond)}/s`;
export const percent = (ratio) => (ratio > 0 && ratio < 0.001 ? "<0.1%" : `${short(ratio * 100)}%`);
export const plural = (count, one, many = `${one}s`) => `${count} ${count === 1 ? one : many}`;

export function latency(ms) {
  if (ms === undefined) return "–";
  return ms >= 1000 ? `${short(ms / 1000)} s` : `${short(ms)} ms`;
}

export function throughput(bytes) {
  if (bytes >= 1e6) return `${short(bytes / 1e6)} MB/s`;
  return bytes >= 1000 ? `${short(bytes / 1000)} kB/s` : `${Math.round(bytes)} B/s`;
}

const SPANS = [
  ["years", 365.25 * 86_400],
  ["days", 86_400],
  ["h", 3600],
  ["min", 60],
];

export function span(ms) {
  const [unit, seconds] = SPANS.find(([, size]) => ms >= 2000 * size) ?? ["s", 1];
  return `${Math.round(ms / 1000 / seconds)} ${unit}`;
}

export function toneOf({ requestsPerSecond, bytesPerSecond, errorRatio }) {
  if (requestsPerSecond === 0 && bytesPerSecond === 0) return "idle";
  return errorRatio >= 0.05 ? "bad" : errorRatio >= 0.005 ? "warn" : "good";
}
