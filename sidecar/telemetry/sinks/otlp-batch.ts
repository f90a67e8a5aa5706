// Records that wait for one export. They are held as bytes: as strings they would reach the old generation, and
// collecting them there costs more than exporting them.
import type { Exchange } from "../../exchange/exchange.ts";
import { LineBuffer } from "../log/line-buffer.ts";
import type { Renderer } from "./sink.ts";

const MAX_RECORDS = 512;
/** Well under the 4 MiB that a collector accepts by default. */
const MAX_BYTES = 512 * 1024;

export interface OtlpRecord {
  body: string;
  epochMs: number;
  traceparent: string | undefined;
}

export class OtlpBatch {
  count = 0;
  /** It is full, or has been sent once, and takes no more. */
  sealed = false;
  attempts = 0;
  readonly #bodies = new LineBuffer(2 * MAX_BYTES);
  readonly #ends = new Uint32Array(MAX_RECORDS);
  readonly #times = new Float64Array(MAX_RECORDS);
  readonly #traceparents: (string | undefined)[] = [];

  get bytes(): number {
    return this.#bodies.length;
  }

  add(exchange: Exchange, render: Renderer): void {
    render(exchange, this.#bodies);
    // A record is not a line, and needs no newline.
    this.#ends[this.count] = --this.#bodies.length;
    this.#times[this.count] = exchange.startTime;
    this.#traceparents[this.count] = traceparentOf(exchange);
    this.sealed = ++this.count >= MAX_RECORDS || this.bytes >= MAX_BYTES;
  }

  records(): OtlpRecord[] {
    const records: OtlpRecord[] = [];
    for (let i = 0, start = 0; i < this.count; start = this.#ends[i++]!) {
      const body = this.#bodies.toString(start, this.#ends[i]);
      records.push({ body, epochMs: this.#times[i]!, traceparent: this.#traceparents[i] });
    }
    return records;
  }

  clear(): void {
    this.#bodies.clear();
    this.count = this.attempts = 0;
    this.sealed = false;
  }
}

/** W3C Trace Context: a later version may add fields, and an ID of zeros is no ID. */
const TRACEPARENT = /^(?!ff)[0-9a-f]{2}-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}(?:$|(?<!^00.{53})-)/;

function traceparentOf({ request }: Exchange): string | undefined {
  const value = request?.header("traceparent");
  // A copy, since a slice would keep the request's whole head alive while the record waits.
  return value && TRACEPARENT.test(value) ? Buffer.from(value, "latin1").toString("latin1", 0, 55) : undefined;
}
