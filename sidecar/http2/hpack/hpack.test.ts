import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { ConnectionError, ErrorCode } from "../errors.ts";
import { mutated } from "../testing/mutate.ts";
import { HpackDecoder } from "./decoder.ts";
import { encodedBound, HpackEncoder } from "./encoder.ts";
import { Field } from "./field.ts";
import { STATIC_TABLE } from "./table.ts";

const hex = (text) => Buffer.from(text.replaceAll(" ", ""), "hex");
const lines = (fields) => fields.map((field) => `${field.name}: ${field.value}`);
const decode = (decoder, block, limit = Infinity) => decoder.decode(block, 0, block.length, limit);

function encode(encoder, fields) {
  const out = Buffer.alloc(encodedBound(fields));
  const end = encoder.encode(fields, out, 0);
  expect(end).toBeLessThanOrEqual(out.length);
  return out.subarray(0, end);
}

describe("the decoder", () => {
  test("reads the requests of RFC 7541 C.4", () => {
    const decoder = new HpackDecoder();
    const first = [":method: GET", ":scheme: http", ":path: /", ":authority: www.example.com"];
    expect(lines(decode(decoder, hex("8286 8441 8cf1 e3c2 e5f2 3a6b a0ab 90f4 ff")))).toEqual(first);
    expect(lines(decode(decoder, hex("8286 84be 5886 a8eb 1064 9cbf")))).toEqual([...first, "cache-control: no-cache"]);
    expect(lines(decode(decoder, hex("8287 85bf 4088 25a8 49e9 5ba9 7d7f 8925 a849 e95b b8e8 b4bf")))).toEqual([
      ":method: GET",
      ":scheme: https",
      ":path: /index.html",
      ":authority: www.example.com",
      "custom-key: custom-value",
    ]);
  });

  test("has the 61 static entries", () => {
    expect(STATIC_TABLE).toHaveLength(61);
    expect(lines(decode(new HpackDecoder(), hex("90 bd")))).toEqual([
      "accept-encoding: gzip, deflate",
      "www-authenticate: ",
    ]);
  });

  test.each([
    ["index 0", "80", /no entry 0/],
    ["an index past the table", "be", /no entry 62/],
    ["a table larger than offered", "3fe21f", /larger than was offered/],
    ["a size update after a field", "82 20", /follows a field/],
    ["an endless integer", "ff ff ff ff ff ff 01", /too large/],
    ["a cut integer", "ff ff", /inside an integer/],
    ["a missing value", "41", /inside a field/],
    ["a cut string", "41 05 61", /inside a string/],
    ["a whole byte of padding", "41 82 1f ff", /more than 7 bits/],
    ["padding of zeros", "41 81 18", /not padded with ones/],
    ["the EOS symbol", "41 84 ff ff ff ff", /EOS/],
  ])("refuses %s", (_, block, message) => {
    expect(() => decode(new HpackDecoder(), hex(block))).toThrow(message);
  });

  test("keeps no more of a small block that expands hugely than the limit, and stays in step", () => {
    const [encoder, decoder] = [new HpackEncoder(), new HpackDecoder()];
    const big = new Field("big", "x".repeat(2000));
    const bomb = encode(encoder, [...Array(5000).fill(big), new Field("last", "one")]);
    expect(bomb.length).toBeLessThan(8000);
    expect(decode(decoder, bomb, 10_000)).toHaveLength(5);
    expect(decoder.listSize).toBeGreaterThan(10_000_000);
    expect(lines(decode(decoder, hex("be")))).toEqual(["last: one"]);
  });
});

describe("the encoder", () => {
  test("sends a repeated field as one byte", () => {
    const encoder = new HpackEncoder();
    encode(encoder, [new Field("user-agent", "something/1.0")]);
    expect(encode(encoder, [new Field("user-agent", "something/1.0"), new Field(":status", "200")])).toEqual(
      hex("be 88"),
    );
  });

  test("spells a never-indexed field out, even when the table holds its value", () => {
    const encoder = new HpackEncoder();
    encode(encoder, [new Field("authorization", "a")]);
    expect(encode(encoder, [new Field("authorization", "a", "never")])).toEqual(hex("1f08 0161"));
  });

  test("announces the least and the last of several table sizes", () => {
    const encoder = new HpackEncoder();
    encoder.limitTable(0);
    encoder.limitTable(1_000_000);
    expect(encode(encoder, [])).toEqual(hex("20 3fe11f"));
  });
});

describe("properties", () => {
  const bytes = (maxLength) => fc.uint8Array({ maxLength, size: "max" }).map((b) => Buffer.from(b).toString("latin1"));
  const field = fc
    .tuple(
      fc.oneof(fc.constantFrom("cookie", ":path", "x-a", "x-b"), bytes(12)),
      fc.oneof(fc.constantFrom("", "/", "one", "two"), bytes(40), bytes(1500)),
      fc.constantFrom("indexed", "indexed", "literal", "never"),
    )
    .map(([name, value, indexing]) => new Field(name, value, indexing));
  const fields = fc.array(field, { maxLength: 12 });

  test("blocks come back as they went in, through evictions and changes of table size", () => {
    const step = fc.tuple(fc.array(fc.nat(5000), { maxLength: 2 }), fields, fields);
    const view = (list) => list.map(({ name, value, indexing }) => [name, value, indexing === "never"]);
    const property = fc.property(fc.array(step, { maxLength: 8 }), (steps) => {
      const [encoder, decoder] = [new HpackEncoder(), new HpackDecoder()];
      for (const [sizes, ...blocks] of steps) {
        for (const size of sizes) encoder.limitTable(size);
        for (const block of blocks) expect(view(decode(decoder, encode(encoder, block)))).toEqual(view(block));
      }
    });
    fc.assert(property, { seed: 7541, numRuns: 60 });
  });

  test("a mutated block is decoded or refused as a compression error", () => {
    const huffman = hex(
      "8286 8441 8cf1 e3c2 e5f2 3a6b a0ab 90f4 ffbe 4088 25a8 49e9 5ba9 7d7f 8925 a849 e95b b8e8 b4bf",
    );
    const outcomes = new Set();
    const property = fc.property(mutated(fc.constant(huffman)), (block) => {
      try {
        decode(new HpackDecoder(), block);
        outcomes.add("decoded");
      } catch (error) {
        if (!(error instanceof ConnectionError)) throw error;
        outcomes.add(error.code);
      }
    });
    fc.assert(property, { seed: 7541, numRuns: 2000 });
    expect(outcomes).toEqual(new Set(["decoded", ErrorCode.COMPRESSION_ERROR]));
  });
});
