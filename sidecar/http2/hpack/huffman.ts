// Decoding only: between neighbours, the bytes that Huffman coding saves are worth less than the time it takes.
import { compressionError } from "../errors.ts";

// RFC 7541 appendix B, by symbol. The code is canonical, so the lengths determine it.
const CODE_LENGTHS = [
  13, 23, 28, 28, 28, 28, 28, 28, 28, 24, 30, 28, 28, 30, 28, 28, 28, 28, 28, 28, 28, 28, 30, 28, 28, 28, 28, 28, 28,
  28, 28, 28, 6, 10, 10, 12, 13, 6, 8, 11, 10, 10, 8, 11, 8, 6, 6, 6, 5, 5, 5, 6, 6, 6, 6, 6, 6, 6, 7, 8, 15, 6, 12, 10,
  13, 6, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 8, 7, 8, 13, 19, 13, 14, 6, 15, 5, 6, 5, 6,
  5, 6, 6, 6, 5, 7, 7, 6, 6, 6, 5, 6, 7, 6, 5, 5, 6, 7, 7, 7, 7, 7, 15, 11, 14, 13, 28, 20, 22, 20, 20, 22, 22, 22, 23,
  22, 23, 23, 23, 23, 23, 24, 23, 24, 24, 22, 23, 24, 23, 23, 23, 23, 21, 22, 23, 22, 23, 23, 24, 22, 21, 20, 22, 22,
  23, 23, 21, 23, 22, 22, 24, 21, 22, 23, 23, 21, 21, 22, 21, 23, 22, 23, 23, 20, 22, 22, 22, 23, 22, 22, 23, 26, 26,
  20, 19, 22, 23, 22, 25, 26, 26, 26, 27, 27, 26, 24, 25, 19, 21, 26, 27, 27, 26, 27, 24, 21, 21, 26, 26, 28, 27, 27,
  27, 20, 24, 20, 21, 22, 21, 21, 23, 22, 22, 25, 25, 24, 24, 26, 23, 26, 27, 26, 26, 27, 27, 27, 27, 27, 28, 27, 27,
  27, 27, 27, 26, 30,
];
const END_OF_STRING = 256;
const SHORTEST_CODE = 5;
const LONGEST_CODE = 30;

const symbolsByCode = Uint16Array.from(CODE_LENGTHS.keys()).sort(
  (a, b) => CODE_LENGTHS[a]! - CODE_LENGTHS[b]! || a - b,
);
/** By length: one past the last code, and what to add to a code to find it in `symbolsByCode`. */
const codeLimit = new Int32Array(LONGEST_CODE + 1);
const codeOffset = new Int32Array(LONGEST_CODE + 1);
/** By the next eight bits: `symbol << 4 | length`, or 0 when the code is longer. */
const shortCodes = new Uint16Array(256);

for (let length = SHORTEST_CODE, code = 0, rank = 0; length <= LONGEST_CODE; length++, code *= 2) {
  codeOffset[length] = rank - code;
  for (; CODE_LENGTHS[symbolsByCode[rank]!] === length; rank++, code++) {
    const entry = (symbolsByCode[rank]! << 4) | length;
    if (length <= 8) shortCodes.fill(entry, code << (8 - length), (code + 1) << (8 - length));
  }
  codeLimit[length] = code;
}

const scratch = Buffer.allocUnsafeSlow(4096);

/** Gives one character a byte, as every header string here has. */
export function decodeHuffman(bytes: Buffer, start: number, end: number): string {
  const longest = Math.ceil(((end - start) * 8) / SHORTEST_CODE);
  const out = longest <= scratch.length ? scratch : Buffer.allocUnsafe(longest);
  let written = 0;
  let at = start;
  // The low `count` bits of `bits` are read but not yet decoded.
  let bits = 0;
  let count = 0;
  for (;;) {
    if (count < 8 && at < end) {
      bits = ((bits & 0xff) << 8) | bytes[at++]!;
      count += 8;
    }
    const entry = shortCodes[(count >= 8 ? bits >> (count - 8) : bits << (8 - count)) & 0xff]!;
    if (entry !== 0 && (entry & 15) <= count) {
      out[written++] = entry >> 4;
      count -= entry & 15;
      continue;
    }
    if (count < 8) break;

    count -= 8;
    let code = (bits >> count) & 0xff;
    let length = 8;
    while (code >= codeLimit[length]!) {
      if (count === 0) {
        if (at === end) throw compressionError("a Huffman string has more than 7 bits of padding");
        bits = bytes[at++]!;
        count = 8;
      }
      code = (code << 1) | ((bits >> --count) & 1);
      length++;
    }
    const symbol = symbolsByCode[code + codeOffset[length]!]!;
    if (symbol === END_OF_STRING) throw compressionError("a Huffman string holds the EOS symbol");
    out[written++] = symbol;
  }
  const padding = (1 << count) - 1;
  if ((bits & padding) !== padding) throw compressionError("a Huffman string is not padded with ones");
  return out.toString("latin1", 0, written);
}
