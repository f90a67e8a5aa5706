// The ledger of proxies: what each was issued and has acknowledged. Every replica writes to it, in batches.
import { createHash } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { z } from "zod";
import { type Logger, messageOf } from "../../shared/log.ts";
import type { HeldCertificate, Holding } from "../../shared/protocol/messages.ts";
import type { Store } from "../store/store.ts";
import { Document } from "./documents.ts";
import {
  type Holder,
  type ProxyRecord,
  proxyRecord,
  withIssued,
  withReport,
  withUnrecorded,
} from "./ledger-records.ts";

/** One Secret holds 1 MiB, and a record takes up to about 800 bytes. A proxy's shard is fixed by the stored format. */
const SHARDS = 16;
const RETRY_MS = 1000;
const MAX_PAUSE_MS = 500;

const shardSchema = z.object({ version: z.literal(1), proxies: z.array(proxyRecord) });
type Shard = z.output<typeof shardSchema>;

type Change = (record: ProxyRecord | undefined) => ProxyRecord | undefined;

interface Batch {
  /** Tried until they are stored. Only a proxy's latest of each kind matters, which bounds what can wait. */
  reports: Map<string, { uid: string; change: Change }>;
  changes: { uid: string; change: Change; resolve(): void; reject(error: unknown): void }[];
}

export class Ledger {
  readonly #shards: Document<Shard>[];
  readonly #log: Logger;
  #batches = new Map<Document<Shard>, Batch>();
  #writing: Promise<void> | undefined;
  #closed = false;

  constructor(store: Store, log: Logger) {
    this.#log = log;
    this.#shards = Array.from(
      { length: SHARDS },
      (_, index) =>
        new Document(store, `postern-ledger-${index.toString(16)}`, shardSchema, (error) => log.warn(error.message)),
    );
  }

  /** May be out of date. */
  cached(): ProxyRecord[] {
    return this.#shards.flatMap((shard) => shard.cached()?.proxies ?? []);
  }

  cachedRecord(uid: string): ProxyRecord | undefined {
    return this.#shardOf(uid)
      .cached()
      ?.proxies.find((record) => record.uid === uid);
  }

  async fetch(): Promise<ProxyRecord[]> {
    const shards = await Promise.all(this.#shards.map((shard) => shard.fetch()));
    return shards.flatMap((shard) => shard?.proxies ?? []);
  }

  subscribe(listener: () => void): () => void {
    const stops = this.#shards.map((shard) => shard.subscribe(listener));
    return () => {
      for (const stop of stops) stop();
    };
  }

  /** Resolves once it is stored. */
  recordIssued(holder: Holder, certificate: HeldCertificate & { request: number }): Promise<void> {
    return this.change(holder.uid, (record) => withIssued(record, holder, certificate));
  }

  /** Stored soon, and tried again until it is. */
  report(holder: Holder, holding: Holding): void {
    const { uid } = holder;
    this.#batchOf(uid).reports.set(`holding ${uid}`, { uid, change: (record) => withReport(record, holder, holding) });
  }

  /** For a certificate that was handed out although `recordIssued` failed. Stored like a report. */
  reportUnrecorded({ uid }: Holder, notAfter: number): void {
    this.#batchOf(uid).reports.set(`unrecorded ${uid}`, { uid, change: (record) => withUnrecorded(record, notAfter) });
  }

  /** A change that gives undefined removes the record. */
  change(uid: string, change: Change): Promise<void> {
    if (this.#closed) return Promise.reject(new Error("the controller is stopping"));
    return new Promise((resolve, reject) => void this.#batchOf(uid).changes.push({ uid, change, resolve, reject }));
  }

  async close(): Promise<void> {
    this.#closed = true;
    await this.#writing;
  }

  #shardOf(uid: string): Document<Shard> {
    return this.#shards[createHash("sha256").update(uid).digest()[0]! % SHARDS]!;
  }

  #batchOf(uid: string): Batch {
    const shard = this.#shardOf(uid);
    const batch = this.#batches.get(shard) ?? { reports: new Map(), changes: [] };
    this.#batches.set(shard, batch);
    this.#writing ??= this.#writeAll();
    return batch;
  }

  async #writeAll(): Promise<void> {
    await sleep(1);
    while (this.#batches.size > 0) {
      const batches = [...this.#batches];
      this.#batches = new Map();
      const started = performance.now();
      const stored = await Promise.all(batches.map(([shard, batch]) => this.#write(shard, batch)));
      // Resting as long as the round took makes batches grow with the load, and spares the API server.
      await sleep(stored.includes(false) ? RETRY_MS : Math.min(performance.now() - started, MAX_PAUSE_MS));
    }
    this.#writing = undefined;
  }

  async #write(shard: Document<Shard>, { reports, changes }: Batch): Promise<boolean> {
    try {
      await shard.update((current) => {
        const records = new Map(current?.proxies.map((record) => [record.uid, record]));
        for (const { uid, change } of [...reports.values(), ...changes]) {
          const next = change(records.get(uid));
          if (next) records.set(uid, next);
          else records.delete(uid);
        }
        return { version: 1, proxies: [...records.values()] };
      });
      for (const { resolve } of changes) resolve();
      return true;
    } catch (error) {
      this.#log.warn("cannot write the ledger of proxies", { secret: shard.name, error: messageOf(error) });
      for (const { reject } of changes) reject(error);
      for (const [key, report] of this.#closed ? [] : reports) {
        const waiting = this.#batchOf(report.uid).reports;
        if (!waiting.has(key)) waiting.set(key, report);
      }
      return false;
    }
  }
}
