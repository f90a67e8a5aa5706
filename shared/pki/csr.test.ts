import "reflect-metadata";
import * as x509 from "@peculiar/x509";
import { expect, test } from "vitest";
import { checkCsrNames, createCsr, readCsr } from "./csr.ts";
import { generateKey, publicKeyOf } from "./keys.ts";
import { makeKey } from "./testing/index.ts";

const names = { commonName: "api.shop.td", dnsNames: ["api.shop.td"], uris: ["spiffe://td/api/shop"] };
const key = makeKey();

test.each([
  ["ecdsa-p256", 256],
  ["ecdsa-p384", 384],
  ["ecdsa-p521", 521],
  ["rsa-2048", 2048],
  ["ed25519", 256],
] as const)("a request with a new %s key is accepted by another library", async (type, bits) => {
  const made = await generateKey(type);
  const pem = createCsr(made, names);
  expect(await new x509.Pkcs10CertificateRequest(pem).verify()).toBe(true);
  expect(readCsr(pem)).toMatchObject({ ...names, publicKey: { bits } });
  expect(() => checkCsrNames(readCsr(pem), names)).not.toThrow();
});

test("a common name that is too long for X.509 is left out", () => {
  const long = `${"a".repeat(60)}.shop.td`;
  const csr = readCsr(createCsr(key, { commonName: long, dnsNames: [long] }));
  expect(csr).toMatchObject({ commonName: undefined, dnsNames: [long] });
  expect(() => checkCsrNames(csr, { commonName: long, dnsNames: [long] })).not.toThrow();
});

async function foreignCsr(name: string, ...extensions: x509.Extension[]) {
  const algorithm = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };
  const keys = await crypto.subtle.generateKey(algorithm, false, ["sign", "verify"]);
  const request = await x509.Pkcs10CertificateRequestGenerator.create({
    name,
    keys,
    extensions,
    signingAlgorithm: algorithm,
  });
  return request.toString("pem");
}

const altNames = (...more: x509.JsonGeneralName[]) =>
  new x509.SubjectAlternativeNameExtension([
    { type: "dns", value: "api.shop.td" },
    { type: "url", value: "spiffe://td/api/shop" },
    ...more,
  ]);

test.each<[string, () => string | Promise<string>, string]>([
  [
    "another identity",
    () => createCsr(key, { ...names, uris: ["spiffe://td/admin/shop"] }),
    "URI:spiffe://td/admin/shop",
  ],
  ["one more address", () => createCsr(key, { ...names, ipAddresses: ["10.0.0.1"] }), 'asks for "IP:10.0.0.1"'],
  ["too few names", () => createCsr(key, { ...names, uris: [] }), "does not ask for"],
  ["another common name", () => createCsr(key, { ...names, commonName: "admin" }), 'subject "CN=admin"'],
  ["an organisation", () => foreignCsr("CN=api.shop.td,O=system:masters", altNames()), "O=system:masters"],
  ["a mail address", () => foreignCsr("CN=api.shop.td", altNames({ type: "email", value: "a@b.test" })), "no DNS name"],
  ["a CA flag", () => foreignCsr("CN=api.shop.td", altNames(), new x509.BasicConstraintsExtension(true)), "2.5.29.19"],
])("a request for %s is refused", async (_, make, message) => {
  const csr = readCsr(await make());
  expect(() => checkCsrNames(csr, names)).toThrow(message);
});

test("a request is refused when it has another's key, a weak key, or a second request behind it", () => {
  const pem = createCsr(key, names);
  const der = Buffer.from(readCsr(pem).der);
  der.set(publicKeyOf(makeKey()).bytes, der.indexOf(publicKeyOf(key).bytes));
  expect(() => readCsr(der)).toThrow("not signed by its own key");
  expect(() => readCsr(createCsr(makeKey("rsa-1024"), names))).toThrow("RSA key of 1024 bits");
  expect(() => readCsr(pem + pem)).toThrow("found 2");
});

test("names that a certificate cannot hold are refused", () => {
  expect(() => createCsr(key, { dnsNames: ["bücher.test"] })).toThrow("xn--");
  expect(() => createCsr(key, { ipAddresses: ["10.0.0.256"] })).toThrow("not an IP address");
  expect(() => createCsr(key, {})).toThrow("at least one name");
});
