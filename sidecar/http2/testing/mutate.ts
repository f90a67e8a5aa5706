import fc from "fast-check";

/** Valid input with a few bytes changed, added or taken out. */
export function mutated(valid: fc.Arbitrary<Buffer>): fc.Arbitrary<Buffer> {
  const edit = fc.tuple(fc.noBias(fc.nat()), fc.nat(2), fc.uint8Array({ maxLength: 2 }));
  return fc.tuple(valid, fc.array(edit, { minLength: 1, maxLength: 3 })).map(([input, edits]) =>
    edits.reduce((bytes, [position, removed, added]) => {
      const at = position % (bytes.length + 1);
      return Buffer.concat([bytes.subarray(0, at), added, bytes.subarray(at + removed)]);
    }, input),
  );
}

export const pieceSizes: fc.Arbitrary<number[]> = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 });

/** Lends the input in pieces of these sizes, from the middle of a slab that is then overwritten, as sockets do. */
export function feed(input: Buffer, sizes: number[], read: (bytes: Buffer, start: number, end: number) => void): void {
  const slab = Buffer.alloc(Math.max(...sizes) + 16);
  for (let at = 0, turn = 0; at < input.length; turn++) {
    const length = input.copy(slab, 8, at, Math.min(input.length, at + sizes[turn % sizes.length]!));
    read(slab, 8, 8 + length);
    slab.fill(0xaa);
    at += length;
  }
}
