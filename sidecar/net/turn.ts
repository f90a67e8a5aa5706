// A turn is the handling of one read. What it writes is gathered, and sent with one system call a socket at its end.

export interface Settling {
  /** Does what was put off: sends gathered bytes, or hands over held ones. */
  settle(): void;
}

const waiting: (Settling | undefined)[] = [];
let count = 0;
let open = false;

export function beginTurn(): void {
  open = true;
}

export function endTurn(): void {
  open = true;
  // Settling one may add another, so the count is read afresh each time.
  for (let index = 0; index < count; index++) {
    const item = waiting[index];
    waiting[index] = undefined;
    item?.settle();
  }
  count = 0;
  open = false;
}

export function atEndOfTurn(item: Settling): void {
  waiting[count++] = item;
  if (open) return;
  // Timers and socket events are turns too, which end when their callback returns.
  open = true;
  process.nextTick(endTurn);
}
