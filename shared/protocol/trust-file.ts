// The roots that a sidecar starts from: PEM, under a heading that tells a newer copy from an older one.
import type { Trust } from "./messages.ts";

/** Each certificate once, the signer's first. */
export function trustPem({ roots, signer }: Pick<Trust, "roots" | "signer">): string {
  const ordered = roots.toSorted((a, b) => Number(b.id === signer) - Number(a.id === signer));
  return [...new Set(ordered.map((root) => root.pem))].join("");
}

export function formatTrustFile(trust: Pick<Trust, "epoch" | "roots" | "signer">): string {
  return `# Postern roots, format 1, epoch ${trust.epoch}\n${trustPem(trust)}`;
}

/** 0 for plain PEM with no heading. */
export function epochOfTrustFile(text: string): number {
  return Number(/^# Postern roots, format \d+, epoch (\d+)/.exec(text)?.[1] ?? 0);
}
