import { generateKeyPairSync } from "node:crypto";
import { describe, expect, test } from "vitest";
import { createCsr } from "./csr.ts";
import { certificatesToPem, readCertificates, readChain, readPrivateKey } from "./files.ts";
import { publicKeyOf, readKeyPair, toKeyObject } from "./keys.ts";
import { makeCa, makeKey } from "./testing/index.ts";

const ca = makeCa();
const leaf = ca.intermediate().leaf({ dnsNames: ["a.test"] });
const serials = (chain: readonly { serial: string }[]) => chain.map(({ serial }) => serial);
const utf16 = (text: string) => Buffer.from(text, "utf16le");

test.each<[string, (pem: string) => string | Uint8Array]>([
  ["CRLF", (pem) => pem.replaceAll("\n", "\r\n")],
  ["CR alone", (pem) => pem.replaceAll("\n", "\r")],
  ["a byte-order mark", (pem) => Buffer.from(`\ufeff${pem}`)],
  ["UTF-16 from PowerShell", (pem) => utf16(`\ufeff${pem.replaceAll("\n", "\r\n")}`)],
  ["big-endian UTF-16 with no mark", (pem) => utf16(pem).swap16()],
  ["UTF-16 that was read as UTF-8", (pem) => utf16(`\ufeff${pem}`).toString()],
  [
    "text around the blocks",
    (pem) => Buffer.from(`0 s:CN=Zürich\n${pem.replace(/-----BEGIN/g, "Bag Attributes\n$&")}end`),
  ],
  ["indentation", (pem) => pem.replace(/^/gm, "    ")],
  ["no-break spaces", (pem) => Buffer.from(pem.replace(/^/gm, "\u00a0"))],
  ["its lines joined by spaces", (pem) => pem.replaceAll("\n", " ")],
  ["escaped line breaks", (pem) => JSON.stringify(pem)],
  ["base64 around it, as in a Secret", (pem) => `${btoa(pem)}\n`],
])("a pair saved with %s reads like the clean one", (_, save) => {
  const { chain, key } = readKeyPair(save(leaf.cert), save(leaf.key));
  expect(serials(chain)).toEqual(serials(leaf.chain));
  expect(key).toEqual(leaf.privateKey);
});

describe.each([
  ["rsa-2048", ["pkcs1", "pkcs8"]],
  ["ecdsa-p256", ["sec1", "pkcs8"]],
  ["ecdsa-p521", ["sec1", "pkcs8"]],
  ["ed25519", ["pkcs8"]],
] as const)("a key of type %s", (keyType, encodings) => {
  const key = makeKey(keyType);

  test.each(encodings)("is read from %s, in PEM and DER", (type) => {
    for (const file of [
      toKeyObject(key).export({ type, format: "pem" }),
      toKeyObject(key).export({ type, format: "der" }),
    ]) {
      expect(publicKeyOf(readPrivateKey(file))).toEqual(publicKeyOf(key));
    }
  });

  test("is named as encrypted when it is", () => {
    const secret = { cipher: "aes-256-cbc", passphrase: "hunter2" };
    const files = [
      ...encodings.map((type) => toKeyObject(key).export({ type, format: "pem", ...secret })),
      toKeyObject(key).export({ type: "pkcs8", format: "der", ...secret }),
    ];
    for (const file of files) expect(() => readPrivateKey(file)).toThrow("the private key is encrypted");
  });
});

test("a chain is put in order, from PEM with its key and repeats, or from DER", () => {
  const backwards = [ca.root, ...leaf.chain.toReversed(), ca.root];
  const expected = serials([...leaf.chain, ca.root]);
  const oneFile = leaf.key + certificatesToPem(backwards);
  expect(serials(readKeyPair(oneFile, oneFile).chain)).toEqual(expected);
  expect(serials(readChain(oneFile))).toEqual(expected);
  expect(serials(readChain(Buffer.concat(backwards.map(({ der }) => der))))).toEqual(expected);
});

const otherCurve = generateKeyPairSync("ec", { namedCurve: "secp256k1" }).privateKey;

test.each<[string, () => unknown, string]>([
  ["another's key", () => readKeyPair(leaf.cert, ca.key), 'private key does not belong to certificate "a.test"'],
  ["swapped files", () => readKeyPair(leaf.key, leaf.cert), "found no certificate: the file holds only PRIVATE KEY"],
  ["a CSR", () => readCertificates(createCsr(leaf.privateKey, { commonName: "a" })), "only CERTIFICATE REQUEST"],
  ["an empty file", () => readCertificates(""), "empty, or neither PEM nor DER"],
  ["a path in place of content", () => readPrivateKey("/etc/tls/key"), "neither PEM nor DER"],
  ["a half-written file", () => readCertificates(leaf.cert.slice(0, -40)), "no END line"],
  ["damaged base64", () => readCertificates(leaf.cert.replace("MII", "M*I")), "not valid base64"],
  ["two keys", () => readPrivateKey(leaf.key + ca.key), "holds 2 keys"],
  ["another curve", () => readPrivateKey(otherCurve.export({ type: "sec1", format: "pem" })), "is not ECDSA P-256"],
  ["two leaves, neither first", () => readChain(ca.cert + ca.leaf().cert + leaf.cert), "put the one to use first"],
  ["a huge file", () => readCertificates(Buffer.alloc(5_000_000)), "larger than"],
])("%s is refused by name", (_, read, message) => {
  expect(read).toThrow(message);
});
