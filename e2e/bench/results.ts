// The latest result of each benchmark on this machine, kept in build/bench.json.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import type { Figure } from "./figures.ts";

const FILE = "build/bench.json";

export type Results = Record<string, { title: string; figures: Figure[] }>;

export function readResults(): Results {
  return existsSync(FILE) ? JSON.parse(readFileSync(FILE, "utf8")) : {};
}

export function saveResult(id: string, result: Results[string]): void {
  mkdirSync("build", { recursive: true });
  writeFileSync(FILE, JSON.stringify({ ...readResults(), [id]: result }, undefined, 2));
}
