import { X509Certificate } from "node:crypto";
import { rootCertificates } from "node:tls";
import fc from "fast-check";
import { expect, test } from "vitest";
import { nativeProvider } from "../crypto/native.ts";
import { fingerprint, parseCertificate } from "./certificate.ts";
import { DerReader } from "./der.ts";
import { PkiError } from "./errors.ts";
import { readCertificates } from "./files.ts";
import { makeCa } from "./testing/index.ts";
import { TrustBundle } from "./trust.ts";

const ca = makeCa({ permitted: { dns: ["test"] } });
const leaf = ca.leaf({ dnsNames: ["a.test"], uris: ["spiffe://td/a/b"], ipAddresses: ["10.0.0.1", "2001:DB8:0::1"] });

test("reads every root that Node ships as OpenSSL does", () => {
  expect(rootCertificates.length).toBeGreaterThan(50);
  for (const pem of rootCertificates) {
    const [ours] = readCertificates(pem);
    const theirs = new X509Certificate(pem);
    expect(fingerprint(ours!)).toBe(theirs.fingerprint256.replaceAll(":", "").toLowerCase());
    expect(BigInt(`0x${ours!.serial}`)).toBe(BigInt(`0x${theirs.serialNumber}`));
    expect([ours!.notBefore, ours!.notAfter]).toEqual([Date.parse(theirs.validFrom), Date.parse(theirs.validTo)]);
    expect(ours!.subject.commonName).toBe(theirs.toLegacyObject().subject?.CN);
    expect(ours!.isCa).toBe(theirs.ca);
    expect(ours!.publicKey.bits).toBe(theirs.toLegacyObject().bits);
  }
});

test("reads alternative names", () => {
  expect(leaf.certificate).toMatchObject({
    dnsNames: ["a.test"],
    uris: ["spiffe://td/a/b"],
    ipAddresses: ["10.0.0.1", "2001:db8::1"],
  });
});

const ascii = (text: string) => Buffer.from(text).toString("hex");

test.each<[string, "element" | "integer" | "boolean" | "oid" | "time", string]>([
  ["an indefinite length", "element", "30800000"],
  ["a long form for a short length", "element", "04810100"],
  ["a length past the end", "element", "040500"],
  ["a padded integer", "integer", "02020001"],
  ["an empty integer", "integer", "0200"],
  ["a boolean that is neither 00 nor FF", "boolean", "010101"],
  ["a padded identifier", "oid", "0603558013"],
  ["an unfinished identifier", "oid", "06025581"],
  ["30 February", "time", `170d${ascii("250230000000Z")}`],
  ["a time zone", "time", `1711${ascii("250101000000+0100")}`],
])("refuses %s", (_, method, hex) => {
  expect(() => new DerReader(Buffer.from(hex, "hex"))[method]()).toThrow();
});

test("refuses a repeated extension, trailing bytes and a name with a NUL", () => {
  const again = { oid: "2.5.29.19", value: Uint8Array.of(0x30, 3, 1, 1, 0xff) };
  expect(() => ca.leaf({ extensions: [again] })).toThrow("appears twice");
  expect(() => parseCertificate(Buffer.concat([leaf.certificate.der, Buffer.of(0)]))).toThrow("after the last field");
  const der = Buffer.from(leaf.certificate.der);
  der[der.lastIndexOf("a.test") + 1] = 0;
  expect(() => parseCertificate(der)).toThrow("not printable");
});

test("no damaged certificate verifies, or fails with anything but a PkiError", () => {
  const { der } = leaf.certificate;
  const trust = new TrustBundle([ca.root], nativeProvider);
  const damage = fc.tuple(fc.nat(der.length - 1), fc.integer({ min: 1, max: 255 }), fc.boolean());
  const property = fc.property(damage, ([at, flip, cut]) => {
    const damaged = cut ? der.subarray(0, at) : der.with(at, der[at]! ^ flip);
    expect(() => trust.verify([damaged], { now: Date.now() })).toThrow(PkiError);
  });
  fc.assert(property, { seed: 5280, numRuns: 1500 });
});
