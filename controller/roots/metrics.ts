import { Gauge, type Registry } from "prom-client";
import type { Progress } from "./progress.ts";
import { type RootState, signerOf } from "./state.ts";

export interface RootReadings {
  state: RootState;
  /** When the chain of the CA that signs ends, if this replica has opened it. */
  issuerExpiry: number | undefined;
  /** By MeshRootCertificate. Empty on a replica that does not lead, so that sums over replicas are right. */
  progress: ReadonlyMap<string, Progress>;
}

type Fill = (gauge: Gauge, readings: RootReadings) => void;

export function registerRootMetrics(registry: Registry, read: () => RootReadings): void {
  const gauge = (name: string, help: string, labelNames: string[], fill: Fill): Gauge =>
    new Gauge({
      name,
      help,
      labelNames,
      registers: [registry],
      collect() {
        this.reset();
        fill(this, read());
      },
    });

  gauge("postern_root_expiry_timestamp_seconds", "When each trusted root ends.", ["root"], (gauge, { state }) => {
    // While a key is replaced in place two roots share a name, and the one that signs is shown.
    for (const { name, notAfter } of [...state.roots, signerOf(state)]) gauge.set({ root: name }, notAfter / 1000);
  });
  gauge("postern_issuer_expiry_timestamp_seconds", "When the CA that signs, or its root, ends.", [], (gauge, now) =>
    gauge.set((now.issuerExpiry ?? signerOf(now.state).notAfter) / 1000),
  );
  gauge("postern_root_phase", "1 for the phase that each root is in.", ["root", "phase"], (gauge, { progress }) => {
    for (const [root, { phase }] of progress) gauge.set({ root, phase }, 1);
  });
  gauge("postern_rotation_laggards", "How many a rotation is waiting for.", [], (gauge, { progress }) =>
    gauge.set(new Set([...progress.values()].flatMap(({ laggards }) => laggards.map(({ name }) => name))).size),
  );
  gauge(
    "postern_rotation_step_started_timestamp_seconds",
    "When the step that a rotation is waiting on began; 0 when it waits on none.",
    [],
    (gauge, { state, progress }) =>
      gauge.set([...progress.values()].every(({ ready }) => ready) ? 0 : state.epoch / 1000),
  );
}
