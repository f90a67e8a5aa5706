// One suite for both providers. Where there is no published answer, each must agree with the other and with Node.
import { createCipheriv, createHash, createHmac } from "node:crypto";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { makeKey } from "../pki/testing/index.ts";
import { nativeProvider } from "./native.ts";
import { portableProvider } from "./portable.ts";
import type { AeadName, KeyType, SignatureAlgorithm } from "./provider.ts";

const SEEDED = { seed: 5116, numRuns: 40 };
const HASHES = ["sha256", "sha384", "sha512"] as const;
const hex = (bytes: Uint8Array) => Buffer.from(bytes).toString("hex");
const exactly = (length: number) => fc.uint8Array({ minLength: length, maxLength: length });
const upTo = (maxLength: number) => fc.uint8Array({ maxLength, size: "max" });

const ALGORITHMS: Record<KeyType, SignatureAlgorithm[]> = {
  p256: [
    { name: "ecdsa", hash: "sha256" },
    { name: "ecdsa", hash: "sha512" },
  ],
  p384: [
    { name: "ecdsa", hash: "sha384" },
    { name: "ecdsa", hash: "sha256" },
  ],
  p521: [{ name: "ecdsa", hash: "sha512" }],
  ed25519: [{ name: "ed25519" }],
  rsa: [
    { name: "rsa-pkcs1", hash: "sha256" },
    { name: "rsa-pss", hash: "sha384" },
    { name: "rsa-pss", hash: "sha256", saltLength: 20 },
  ],
};

describe.each([
  { provider: nativeProvider, other: portableProvider },
  { provider: portableProvider, other: nativeProvider },
])("the $provider.name provider", ({ provider, other }) => {
  test("hashes and HMACs as Node does", () => {
    const property = fc.property(fc.constantFrom(...HASHES), upTo(200), upTo(600), (name, key, data) => {
      expect(hex(provider.hmac(name, key, data))).toBe(createHmac(name, key).update(data).digest("hex"));
      const running = provider.runningHash(name);
      running.update(key);
      expect(hex(running.digest())).toBe(hex(provider.hash(name, key)));
      running.update(data);
      expect(hex(running.digest())).toBe(createHash(name).update(key).update(data).digest("hex"));
    });
    fc.assert(property, { ...SEEDED, examples: [["sha256", new Uint8Array(0), new Uint8Array(0)]] });
  });

  test.each<AeadName>(["aes-128-gcm", "aes-256-gcm", "chacha20-poly1305"])("seals and opens %s in place", (name) => {
    const inputs = [
      exactly(name === "aes-128-gcm" ? 16 : 32),
      exactly(12),
      upTo(8),
      upTo(700),
      fc.maxSafeNat(),
    ] as const;
    const property = fc.property(...inputs, fc.nat(), (key, iv, header, text, sequence, flip) => {
      const nonce = Buffer.from(iv);
      nonce.writeBigUInt64BE(nonce.readBigUInt64BE(4) ^ BigInt(sequence), 4);
      const cipher = createCipheriv(name as "aes-128-gcm", key, nonce).setAAD(header);
      const expected = Buffer.concat([
        Buffer.of(9),
        header,
        cipher.update(text),
        cipher.final(),
        cipher.getAuthTag(),
        Buffer.of(9),
      ]);

      const buffer = Buffer.concat([Buffer.of(9), header, text, Buffer.alloc(17, 9)]);
      const range = [1, 1 + header.length, 1 + header.length + text.length] as const;
      const aead = provider.aead(name, key, iv);
      aead.seal(buffer, ...range, sequence);
      expect(hex(buffer)).toBe(hex(expected));

      expected[1 + (flip % (expected.length - 2))]! ^= 1;
      expect(aead.open(expected, ...range, sequence)).toBe(false);
      expect(expected.subarray(range[1], range[2]).some(Boolean)).toBe(false);
      expect(aead.open(buffer, ...range, sequence)).toBe(true);
      expect(hex(buffer.subarray(range[1], range[2]))).toBe(hex(text));
      aead.destroy();
    });
    fc.assert(property, SEEDED);
  });

  test("refuses a range outside the buffer, a wrong key length and a destroyed key", () => {
    const aead = provider.aead("aes-128-gcm", new Uint8Array(16), new Uint8Array(12));
    expect(() => aead.seal(new Uint8Array(20), 0, 0, 5, 0)).toThrow(RangeError);
    expect(() => provider.aead("aes-128-gcm", new Uint8Array(32), new Uint8Array(12))).toThrow(RangeError);
    aead.destroy();
    aead.destroy();
    expect(() => aead.seal(new Uint8Array(21), 0, 0, 5, 0)).toThrow("no such key");
  });

  test.each(["x25519", "p256", "p384", "p521", "ml-kem-768"] as const)(
    "agrees on a %s secret with the other",
    (name) => {
      const share = provider.keyExchange(name).offer();
      const { answer, secret } = other.keyExchange(name).answer(share.publicKey);
      expect(hex(share.finish(answer))).toBe(hex(secret));
      expect(() => provider.keyExchange(name).answer(answer.subarray(1))).toThrow();
    },
  );

  test.each(Object.keys(ALGORITHMS) as KeyType[])("makes %s signatures that the other accepts", async (type) => {
    const { pkcs8 } = makeKey(type === "rsa" ? "rsa-1024" : type === "ed25519" ? type : `ecdsa-${type}`);
    const [key, twin] = [provider.importPrivateKey(pkcs8), other.importPrivateKey(pkcs8)];
    const publicKey = other.importPublicKey(key.publicKey.spki);
    expect([hex(twin.publicKey.spki), publicKey.type, publicKey.bits]).toEqual([
      hex(key.publicKey.spki),
      type,
      key.publicKey.bits,
    ]);
    const data = Buffer.from("signed");
    for (const algorithm of ALGORITHMS[type]) {
      const signature = await key.sign(algorithm, data);
      expect(await publicKey.verify(algorithm, data, signature)).toBe(true);
      expect(await publicKey.verify(algorithm, Buffer.from("forged"), signature)).toBe(false);
      expect(await publicKey.verify(algorithm, data, signature.subarray(1))).toBe(false);
      const misfit: SignatureAlgorithm = { name: type === "rsa" ? "ecdsa" : "rsa-pkcs1", hash: "sha256" };
      expect(await publicKey.verify(misfit, data, signature)).toBe(false);
    }
  });

  test("refuses an RSA signature that has lost a leading zero, or gained one", async () => {
    const key = provider.importPrivateKey(makeKey("rsa-1024").pkcs8);
    for (const algorithm of ALGORITHMS.rsa) {
      let data: Buffer;
      let signature: Uint8Array;
      let n = 0;
      do {
        data = Buffer.from(`message ${n++}`);
        signature = await key.sign(algorithm, data);
      } while (signature[0] !== 0);
      const forms = [signature, signature.subarray(1), Uint8Array.of(0, ...signature)];
      const verdicts = await Promise.all(forms.map((form) => key.publicKey.verify(algorithm, data, form)));
      expect(verdicts).toEqual([true, false, false]);
    }
  });

  test("refuses a key that is cut short, or off its curve", () => {
    const { spki } = provider.importPrivateKey(makeKey().pkcs8).publicKey;
    expect(() => provider.importPublicKey(spki.subarray(0, -1))).toThrow();
    expect(() => provider.importPublicKey(Uint8Array.from(spki).fill(1, -8))).toThrow();
  });
});
