import { FIELD_OVERHEAD, Field } from "./field.ts";

/** The protocol's default. We neither offer nor use a larger table. */
export const TABLE_BYTES = 4096;
const SLOTS = TABLE_BYTES / FIELD_OVERHEAD;

// RFC 7541 appendix A, as `name` or `name=value`.
const STATIC_ENTRIES = `:authority :method=GET :method=POST :path=/ :path=/index.html :scheme=http :scheme=https
  :status=200 :status=204 :status=206 :status=304 :status=400 :status=404 :status=500 accept-charset
  accept-encoding=gzip, deflate accept-language accept-ranges accept access-control-allow-origin age allow authorization
  cache-control content-disposition content-encoding content-language content-length content-location content-range
  content-type cookie date etag expect expires from host if-match if-modified-since if-none-match if-range
  if-unmodified-since last-modified link location max-forwards proxy-authenticate proxy-authorization range referer
  refresh retry-after server set-cookie strict-transport-security transfer-encoding user-agent vary via www-authenticate`;

/** Index 1 comes first. */
export const STATIC_TABLE: readonly Field[] = STATIC_ENTRIES.split(/(?<!,)\s+/).map((entry) => {
  const [name, value = ""] = entry.split("=");
  return new Field(name!, value);
});

/** RFC 7541 §2.3.2, as a ring. Entries are numbered from 0 in the order of their insertion. */
export class DynamicTable {
  capacity: number = TABLE_BYTES;
  inserted = 0;
  #evicted = 0;
  #bytes = 0;
  readonly #ring: (Field | undefined)[] = new Array(SLOTS);
  readonly #onEvict: ((field: Field) => void) | undefined;

  constructor(onEvict?: (field: Field) => void) {
    this.#onEvict = onEvict;
  }

  /** Age 0 is the newest entry. */
  byAge(age: number): Field | undefined {
    const number = this.inserted - 1 - age;
    return number < this.#evicted ? undefined : this.#ring[number % SLOTS];
  }

  add(field: Field): void {
    this.#shrinkTo(this.capacity - field.size);
    if (field.size > this.capacity) return;
    this.#ring[this.inserted++ % SLOTS] = field;
    this.#bytes += field.size;
  }

  resize(capacity: number): void {
    this.capacity = capacity;
    this.#shrinkTo(capacity);
  }

  #shrinkTo(bytes: number): void {
    while (this.#bytes > bytes && this.#evicted < this.inserted) {
      const slot = this.#evicted++ % SLOTS;
      const field = this.#ring[slot]!;
      this.#ring[slot] = undefined;
      this.#bytes -= field.size;
      this.#onEvict?.(field);
    }
  }
}
