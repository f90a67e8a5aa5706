// Our chain checks, our file reading and Tresor, against the openssl program.
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { nativeProvider } from "../../shared/crypto/native.ts";
import * as pki from "../../shared/pki/index.ts";
import { mixedChains, ruleChains } from "../../shared/pki/testing/chain-cases.ts";
import { peer } from "../peers/path.ts";
import { NAMES, obtain, opensslVerify } from "./issuers/workload.ts";

const cwd = mkdtempSync(join(tmpdir(), "postern-openssl-"));
afterAll(() => rmSync(cwd, { recursive: true }));

const openssl = (command: string) => execFileSync(peer("openssl"), command.split(" "), { cwd, stdio: "pipe" });
const read = (file: string) => readFileSync(join(cwd, file));
const verify = (roots: pki.Certificate[], chain: readonly pki.Certificate[]) =>
  new pki.TrustBundle(roots, nativeProvider).verify(
    chain.map(({ der }) => der),
    { now: Date.now(), usage: "server" },
  );

test("the program and our verifier agree on every key, hash and rule", async () => {
  for (const { title, roots, chain, refusal } of [...mixedChains(), ...ruleChains()]) {
    if (refusal) expect(() => verify(roots, chain), title).toThrow();
    else verify(roots, chain);
    expect((await opensslVerify(roots, chain)) === "OK", title).toBe(!refusal);
  }
});

const KEYS = ["rsa:2048", "ed25519", ...[256, 384, 521].map((bits) => `ec -pkeyopt ec_paramgen_curve:P-${bits}`)];
const CA = "-addext basicConstraints=critical,CA:true -addext keyUsage=critical,keyCertSign";

test.each(KEYS)("Tresor signs as an intermediate that the program made with the key %s", async (key) => {
  const other = KEYS[(KEYS.indexOf(key) + 1) % KEYS.length];
  openssl(`req -x509 -newkey ${other} -nodes -keyout root.key -out root.crt -subj /CN=Root -days 30 ${CA}`);
  const subject = "-utf8 -multivalue-rdn -subj /C=CH/O=Zürich/OU=a+CN=Mesh/emailAddress=pki@shop.test";
  const constraints = "-addext nameConstraints=critical,permitted;URI:td,permitted;DNS:td";
  openssl(
    `req -x509 -newkey ${key} -nodes -keyout ca.key -out ca.crt ${subject} -days 2 -CA root.crt -CAkey root.key ${CA} ${constraints}`,
  );

  const pair = pki.readKeyPair(Buffer.concat([read("root.crt"), openssl("x509 -in ca.crt -text")]), read("ca.key"));
  const { chain, roots, leaf } = await obtain(pki.createTresorIssuer(pair), 7 * 86_400_000);
  expect(roots).toEqual(pki.readCertificates(read("root.crt")));
  expect(leaf.notAfter).toBe(chain[1]!.notAfter);
  expect(await opensslVerify(roots, chain, "-x509_strict", "-verify_hostname", NAMES.commonName)).toBe("OK");
});

test("Tresor's own root passes the program's strict checks, and it signs the program's CSR without its CA flag", async () => {
  const issuer = pki.createTresorIssuer(await pki.createRoot());
  const csr = openssl(
    `req -new -newkey ed25519 -nodes -keyout a.key -subj /CN=a -addext subjectAltName=DNS:a.test ${CA}`,
  );
  const chain = await issuer.issue({ csr: csr.toString(), lifetimeMs: 600_000 });
  expect(chain[0]).toMatchObject({ isCa: false, dnsNames: ["a.test"] });
  expect(await opensslVerify(await issuer.roots(), chain, "-x509_strict", "-check_ss_sig")).toBe("OK");
});

test("of the program's other RSA signatures, PSS with its longest salt is accepted, and SHA-1 is refused", () => {
  openssl(`req -x509 -newkey rsa:2048 -nodes -keyout r.key -out r.crt -subj /CN=R -sha1 ${CA}`);
  const signed = (how: string) =>
    pki.readChain(openssl(`req -x509 -key r.key -subj /CN=leaf -CA r.crt -CAkey r.key ${how}`));
  const roots = pki.readCertificates(read("r.crt"));
  expect(verify(roots, signed("-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:max"))).toHaveProperty("leaf");
  expect(() => verify(roots, signed("-sha1"))).toThrow("signed by RSA with SHA-1, which is not supported");
});

test("the program's other file formats are read, or named", () => {
  openssl("ecparam -name prime256v1 -genkey -out e.key");
  openssl("req -x509 -key e.key -subj /CN=e -outform der -out e.der");
  openssl("x509 -in e.der -out e.crt");
  for (const key of [
    read("e.key"),
    openssl("ec -in e.key -no_public"),
    openssl("ec -in e.key -conv_form compressed"),
  ]) {
    expect(pki.readKeyPair(read("e.der"), key).key.algorithm).toBe("ecdsa-p256");
  }
  const p12 = openssl("pkcs12 -export -in e.crt -inkey e.key -passout pass:x");
  expect(() => pki.readPrivateKey(p12)).toThrow("the file is PKCS#12");
  expect(() => pki.readCertificates(openssl("crl2pkcs7 -nocrl -certfile e.crt -outform der"))).toThrow("is PKCS#7");
});
