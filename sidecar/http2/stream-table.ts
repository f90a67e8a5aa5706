// A connection's open streams, by ID.
//
// A Map would do, but one that is filled and emptied without pause keeps replacing its table, and V8 chains each old
// table to the next. Once one is in the old generation, every stream after it is carried there too: 35 MB under load.

const SLOTS = 64;

export class StreamTable<Stream extends { readonly id: number }> {
  size = 0;
  /** IDs rise by two, so streams that are open together seldom meet in a slot. */
  readonly #slots = new Array<Stream | undefined>(SLOTS).fill(undefined);
  readonly #overflow = new Map<number, Stream>();

  get(id: number): Stream | undefined {
    const stream = this.#slots[slotOf(id)];
    return stream?.id === id ? stream : this.#overflow.get(id);
  }

  add(stream: Stream): void {
    this.size++;
    if (this.#slots[slotOf(stream.id)]) this.#overflow.set(stream.id, stream);
    else this.#slots[slotOf(stream.id)] = stream;
  }

  delete(id: number): void {
    if (this.#slots[slotOf(id)]?.id === id) this.#slots[slotOf(id)] = undefined;
    else if (!this.#overflow.delete(id)) return;
    this.size--;
  }

  /** The oldest first. Those that are deleted meanwhile are passed over. */
  *values(): Generator<Stream> {
    const streams = [...this.#slots.filter((stream) => stream !== undefined), ...this.#overflow.values()];
    for (const stream of streams.sort((a, b) => a.id - b.id)) if (this.get(stream.id) === stream) yield stream;
  }
}

function slotOf(id: number): number {
  return (id >> 1) % SLOTS;
}
