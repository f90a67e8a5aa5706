// Chains with their right verdicts, on which our verifier and OpenSSL's must agree.
import type { HashName } from "../algorithms.ts";
import { type Certificate, parseCertificate } from "../certificate.ts";
import type { PkiErrorCode } from "../errors.ts";
import { type CertificateOptions, makeCa, makeKey, makeSelfSigned, type TestCertificate } from "./index.ts";

export interface ChainCase {
  title: string;
  roots: Certificate[];
  /** As a server sends it. */
  chain: Certificate[];
  key: string;
  /** Absent when the chain is good. */
  refusal?: PkiErrorCode | undefined;
}

const DAY = 86_400_000;
const HOST = { dnsNames: ["api.shop.test"] };
const UNKNOWN = { oid: "1.3.6.1.4.1.32473.1", value: Uint8Array.of(5, 0) };

/** Every way to sign as a root, with every way to sign as an intermediate; the leaves take each key in turn. */
export function mixedChains(stride = 1): ChainCase[] {
  const types = ["ecdsa-p256", "ecdsa-p384", "ecdsa-p521", "rsa-2048", "ed25519"] as const;
  const keys = types.map((type) => makeKey(type));
  const hashes: HashName[] = ["sha256", "sha384", "sha512"];
  const signers = keys.flatMap((privateKey) => {
    if (privateKey.algorithm === "ed25519") return [{ privateKey, hash: "sha512" as HashName, pss: false }];
    const paddings = privateKey.algorithm === "rsa" ? [false, true] : [false];
    return paddings.flatMap((pss) => hashes.map((hash) => ({ privateKey, hash, pss })));
  });
  const show = (signer: (typeof signers)[number]) =>
    `${signer.privateKey.algorithm}${signer.pss ? "-pss" : ""}/${signer.hash}`;

  return signers.flatMap((top, i) => {
    const root = makeCa(top);
    return signers.flatMap((middle, j) => {
      if ((i * signers.length + j) % stride !== 0) return [];
      // Key identifiers are left out because one key serves at several levels here.
      const intermediate = root.intermediate({ ...top, privateKey: middle.privateKey, keyIds: false });
      const leafKey = keys[(2 * i + j) % keys.length]!;
      const { chain, key } = intermediate.leaf({ ...HOST, ...middle, privateKey: leafKey, keyIds: false });
      return { title: `${show(top)} → ${show(middle)} → ${leafKey.algorithm}`, roots: [root.root], chain, key };
    });
  });
}

export function ruleChains(): ChainCase[] {
  const cases: ChainCase[] = [];
  const add = (title: string, roots: Certificate[], { chain, key }: TestCertificate, refusal?: PkiErrorCode) =>
    cases.push({ title, roots, chain, key, refusal });
  type Levels = { root?: CertificateOptions; middle?: CertificateOptions; leaf?: CertificateOptions };
  const threeLevels = (title: string, levels: Levels, refusal?: PkiErrorCode) => {
    const ca = makeCa(levels.root);
    add(title, [ca.root], ca.intermediate(levels.middle).leaf({ ...HOST, ...levels.leaf }), refusal);
  };

  const past = { notBefore: Date.now() - 2 * DAY, notAfter: Date.now() - DAY };
  const future = { notBefore: Date.now() + DAY, notAfter: Date.now() + 2 * DAY };
  for (const level of ["root", "middle", "leaf"]) {
    threeLevels(`an expired ${level}`, { [level]: past }, "CERTIFICATE_EXPIRED");
    threeLevels(`a ${level} that is not valid yet`, { [level]: future }, "CERTIFICATE_NOT_YET_VALID");
    threeLevels(`a ${level} that ends after 2050`, { [level]: { notAfter: Date.UTC(2070, 0) } });
    threeLevels(`an unknown extension in the ${level}`, { [level]: { extensions: [UNKNOWN] } });
    const critical = { extensions: [{ ...UNKNOWN, critical: true }] };
    threeLevels(`an unknown critical extension in the ${level}`, { [level]: critical }, "UNKNOWN_CRITICAL_EXTENSION");
    threeLevels(`a ${level} for clients only`, { [level]: { usages: ["client"] } }, "WRONG_KEY_USAGE");
  }
  for (const level of ["root", "middle"]) {
    threeLevels(`a ${level} that is no CA`, { [level]: { isCa: false } }, "NOT_A_CA");
    threeLevels(`a ${level} without keyCertSign`, { [level]: { keyUsage: ["crlSign"] } }, "WRONG_KEY_USAGE");
  }
  threeLevels("no key usages anywhere", { middle: { keyUsage: null }, leaf: { keyUsage: null, usages: null } });
  threeLevels("a root that allows no intermediate", { root: { maxPathLength: 0 } }, "PATH_TOO_LONG");
  threeLevels("path lengths that are just enough", { root: { maxPathLength: 1 }, middle: { maxPathLength: 0 } });

  const violated = "NAME_CONSTRAINT_VIOLATED";
  const spiffe = { uris: ["spiffe://cluster.local/api/shop"] };
  const tenNet: [string, string][] = [["10.0.0.0", "255.0.0.0"]];
  const constraints: [string, CertificateOptions, CertificateOptions, PkiErrorCode?][] = [
    ["a permitted domain", { permitted: { dns: ["SHOP.test"] } }, {}],
    ["a domain permitted with a leading dot", { permitted: { dns: [".shop.test"] } }, {}],
    ["a name that only ends like the permitted domain", { permitted: { dns: ["hop.test"] } }, {}, violated],
    ["one name of two outside", { permitted: { dns: ["shop.test"] } }, { dnsNames: ["shop.test", "b.test"] }, violated],
    ["an excluded domain", { permitted: { dns: ["test"] }, excluded: { dns: ["shop.test"] } }, {}, violated],
    ["a permitted trust domain", { permitted: { uri: ["cluster.local"] } }, spiffe],
    ["another trust domain", { permitted: { uri: ["other.local"] } }, spiffe, violated],
    ["a trust domain below a permitted host", { permitted: { uri: ["local"] } }, spiffe, violated],
    ["an excluded trust domain", { excluded: { uri: [".local"] } }, spiffe, violated],
    ["a URI without a host", { excluded: { uri: ["x.test"] } }, { uris: ["urn:x"] }, violated],
    ["a permitted address", { permitted: { ip: tenNet } }, { ipAddresses: ["10.1.2.3"] }],
    ["an address outside the range", { permitted: { ip: tenNet } }, { ipAddresses: ["11.1.2.3"] }, violated],
    ["IPv6 where only IPv4 is permitted", { permitted: { ip: tenNet } }, { ipAddresses: ["a00::1"] }, violated],
  ];
  for (const [title, ca, leaf, refusal] of constraints) {
    threeLevels(`${title}, by the root's constraints`, { root: ca, leaf }, refusal);
    threeLevels(`${title}, by the intermediate's constraints`, { middle: ca, leaf }, refusal);
  }

  const ca = makeCa({ commonName: "Same name" });
  const twin = makeCa({ commonName: "Same name" });
  const deep = ca.intermediate().intermediate().leaf(HOST);
  const [leaf, lower, upper] = deep.chain as [Certificate, Certificate, Certificate];
  add("intermediates out of order, and the root too", [ca.root], { ...deep, chain: [leaf, ca.root, upper, lower] });
  add("a missing intermediate", [ca.root], { ...deep, chain: [leaf, upper] }, "UNKNOWN_ISSUER");
  add("a foreign root sent along", [twin.root], { ...deep, chain: [...deep.chain, ca.root] }, "UNKNOWN_ISSUER");
  add("two roots of one name", [twin.root, ca.root], deep);
  add("another CA of the same name", [twin.root], ca.leaf({ ...HOST, keyIds: false }), "BAD_SIGNATURE");
  const altered = Buffer.from(leaf.der);
  altered.write("xyz", altered.lastIndexOf("api.shop"));
  add("an altered name", [ca.root], { ...deep, chain: [parseCertificate(altered), lower, upper] }, "BAD_SIGNATURE");

  const stranger = makeSelfSigned({ ...HOST, keyUsage: null });
  add("a self-signed stranger", [ca.root], stranger, "UNKNOWN_ISSUER");
  add("a self-signed certificate that is itself trusted", [stranger.certificate], stranger);

  const expiredCopy = makeCa({ commonName: "Same name", privateKey: ca.privateKey, ...past });
  add("a root renewed with the same key, beside its expired self", [expiredCopy.root, ca.root], deep);
  return cases;
}
