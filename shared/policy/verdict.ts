/** A decision, with its grounds. The sidecar acts on it and `postern explain` prints it. */
export interface Verdict {
  allowed: boolean;
  /** `audited` passes, but would be denied if policy were enforced. */
  decision: "permissive" | "allowed" | "audited" | "denied";
  reason: string;
  /** The likely way to have it allowed; only when it is denied or audited. */
  fix?: string;
  /** Each as `<Kind> <namespace>/<name>`. */
  resources: readonly string[];
}

export function allow(reason: string, resources: readonly string[] = []): Verdict {
  return { allowed: true, decision: "allowed", reason, resources };
}

export function deny(reason: string, fix: string, resources: readonly string[] = []): Verdict {
  return { allowed: false, decision: "denied", reason, fix, resources };
}

const MAX_QUOTED = 200;

/** A peer's text, made short and safe enough for a message. */
export function quote(text: string): string {
  return JSON.stringify(text.length > MAX_QUOTED ? `${text.slice(0, MAX_QUOTED)}...` : text);
}
