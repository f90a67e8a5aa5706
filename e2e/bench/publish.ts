// Writes the latest results into docs/performance.md, at each `<!-- figures: ID... -->`, and draws its chart.
import { readFileSync, writeFileSync } from "node:fs";
import { describeTarget, type Figure, formatNumber, isMet } from "./figures.ts";
import { type Results, readResults } from "./results.ts";

const PAGE = "docs/performance.md";
const CHARTED = {
  http1: "HTTP/1.1",
  log: "with the access log",
  policy: "with the log and 20 rules",
  http2: "HTTP/2",
  large: "1 MiB answers",
  tcp: "TCP stream",
  connect: "A connection a request",
};

const results = readResults();

function resultOf(id: string): Results[string] {
  const result = results[id];
  if (!result) throw new Error(`there is no result for ${id}; run \`make bench ONLY=${id}\``);
  return result;
}

function table(ids: string[]): string {
  const row = (result: Figure, title: string): string => {
    const { name, unit, median, min, max } = result;
    const range = min === max ? "" : `${formatNumber(min)} to ${formatNumber(max)}`;
    const target = isMet(result) ? describeTarget(result) : `${describeTarget(result)}, **missed**`;
    return `| ${[title, name, `${formatNumber(median)} ${unit}`.trim(), range, target].join(" | ")} |`;
  };
  const rows = ids
    .map(resultOf)
    .flatMap(({ title, figures }) => figures.map((one, index) => row(one, index ? "" : title)));
  return ["| Work | Figure | Median | Range | Target |", "|---|---|---|---|---|", ...rows].join("\n");
}

/** A bar for Postern's CPU as a share of Envoy's, a whisker for its range, and a tick for the target. */
function chart(): string {
  const bars = Object.entries(CHARTED).map(([id, label]) => ({ label, ratio: resultOf(id).figures[0]! }));
  const [left, top, step] = [190, 44, 32];
  const scale = 440 / Math.max(1, ...bars.map(({ ratio }) => ratio.max));
  const x = (share: number): number => Math.round(left + share * scale);
  const bottom = top + bars.length * step;
  const shapes = bars.flatMap(({ label, ratio }, index) => {
    const y = top + index * step + step / 2;
    const target = ratio.target && "atMost" in ratio.target ? ratio.target.atMost : 0;
    return [
      `<text x="${left - 10}" y="${y + 4}" text-anchor="end">${label}</text>`,
      `<rect x="${left}" y="${y - 10}" width="${x(ratio.median) - left}" height="20" fill="${isMet(ratio) ? "#2a7f9e" : "#c2571a"}"/>`,
      `<text x="${left + 6}" y="${y + 4}" fill="#fff">${formatNumber(ratio.median)}×</text>`,
      `<path d="M${x(ratio.min)} ${y}H${x(ratio.max)}" stroke="#111"/>`,
      `<path d="M${x(target)} ${y - 13}v26" stroke="#1b7a2f" stroke-width="3"/>`,
    ];
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 680 ${bottom + 30}" font-family="sans-serif" font-size="13">`,
    "<title>Postern's CPU as a share of Envoy's</title>",
    '<rect width="100%" height="100%" fill="#fff"/>',
    `<text x="20" y="24" font-weight="bold">CPU as a share of Envoy's: median, range and target (green)</text>`,
    `<path d="M${x(1)} ${top}V${bottom}" stroke="#888" stroke-dasharray="4"/>`,
    `<text x="${x(1)}" y="${bottom + 18}" text-anchor="middle">Envoy</text>`,
    ...shapes,
    "</svg>\n",
  ].join("\n");
}

const page = readFileSync(PAGE, "utf8").replaceAll(
  /(<!-- figures: (.*) -->\n)(\|.*\n)*/g,
  (_, marker: string, ids: string) => `${marker}${table(ids.split(" "))}\n`,
);
writeFileSync(PAGE, page);
writeFileSync("docs/performance.svg", chart());
