import { createPrivateKey } from "node:crypto";
import { describe, expect, test, vi } from "vitest";
import { nativeProvider } from "../crypto/native.ts";
import { portableProvider } from "../crypto/portable.ts";
import { makeCa } from "../pki/testing/index.ts";
import { loadCertificate, supportsCertificate } from "./certificates.ts";
import { TlsError } from "./errors.ts";
import {
  ca,
  certified,
  clientEnd,
  handshake,
  mutual,
  pair,
  SERVER_ID,
  SERVER_NAME,
  serverEnd,
  trusting,
} from "./testing/pair.ts";
import type { CertificateRequestInfo, CertifiedKey, ClientHelloInfo, ClientOptions, ServerOptions } from "./types.ts";

const { client, server } = mutual();
const stranger = makeCa();
const named = { dnsNames: [SERVER_NAME] };
const HOUR = 3_600_000;
const rsaFiles = ca.leaf({ ...named, keyType: "rsa-2048" });
const refuse = (error: Error) => () => {
  throw error;
};

describe("a peer's certificate", () => {
  // biome-ignore format: one case a line
  const faults = [
    ["from a foreign root", certified(named, stranger), "unknown_root", "unknown_ca"],
    ["that has expired", certified({ ...named, notAfter: Date.now() - 1000 }), "expired", "certificate_expired"],
    ["that is not yet valid", certified({ ...named, notBefore: Date.now() + HOUR }), "not_yet_valid", "certificate_expired"],
    ["signed by a leaf", certified(named, ca.intermediate({ isCa: false })), "bad_certificate", "bad_certificate"],
    ["whose key may not sign", certified({ ...named, keyUsage: ["keyCertSign"] }), "bad_certificate", "unsupported_certificate"],
  ] as const;

  test.each(faults)("%s is refused by either role, with its cause", (_, bad, code, alert) => {
    const ofServer = handshake(client, { ...server, certificates: [bad] });
    const ofClient = handshake({ ...client, certificates: [bad] }, server);
    for (const judge of [ofServer.client, ofClient.server]) {
      expect(judge.events).toEqual(["error"]);
      expect(judge.failure).toMatchObject({ code, alert, certificate: { serial: bad.chain[0]!.serial } });
    }
    for (const judged of [ofServer.server, ofClient.client]) {
      expect(judged.failure).toMatchObject({ code: "peer_alert", alert, message: expect.stringContaining("our") });
    }
  });

  test("must be meant for the peer's role", () => {
    const forClients = certified({ ...named, usages: ["client"] });
    expect(handshake(client, { ...server, certificates: [forClients] }).client.failure?.code).toBe("bad_certificate");
    const forServers = certified({ usages: ["server"] });
    expect(handshake({ ...client, certificates: [forServers] }, server).server.failure?.code).toBe("bad_certificate");
  });

  test("is no use to someone without its key, and no hook hears of it", () => {
    const verifyPeer = vi.fn();
    const stolen = { chain: client.certificates![0]!.chain, key: certified({}).key };
    expect(handshake({ ...client, certificates: [stolen] }, { ...server, verifyPeer }).server.failure?.code).toBe(
      "bad_proof",
    );
    expect(verifyPeer).not.toHaveBeenCalled();
  });

  test("is judged by the clock that is given", () => {
    expect(handshake({ ...client, now: () => Date.now() + 48 * HOUR }, server).client.failure?.code).toBe("expired");
  });

  test("is reported with its chain and the root that it ended in", () => {
    const leaf = certified(named, stranger.intermediate());
    const { state } = handshake(
      { ...client, roots: trusting(ca, stranger) },
      { ...server, certificates: [leaf] },
    ).client;
    expect(state?.peer).toMatchObject({ chain: leaf.chain, root: stranger.root, notAfter: leaf.chain[0]!.notAfter });
  });
});

describe("the server's identity", () => {
  const outcome = (more: Partial<ClientOptions>) => handshake({ ...client, ...more }, server).client.failure?.code;

  test("is its DNS name by default, and our certificate is not shown to the wrong server", () => {
    const both = handshake({ ...client, serverName: "other.test" }, server);
    expect(both.client.failure).toMatchObject({
      code: "wrong_identity",
      message: expect.stringContaining("other.test"),
    });
    expect(Buffer.concat(both.client.sent.slice(1)).length).toBeLessThan(40);
    expect(outcome({ serverName: "SERVER.test." })).toBeUndefined();
  });

  test("can be a SPIFFE ID or a hook's choice, in place of the name", () => {
    const serverName = "other.test";
    expect(outcome({ serverName, identity: { spiffeIds: [SERVER_ID] } })).toBeUndefined();
    expect(outcome({ identity: { spiffeIds: [`${SERVER_ID}x`] } })).toBe("wrong_identity");
    expect(outcome({ identity: { spiffeIds: [] } })).toBe("wrong_identity");
    expect(outcome({ serverName, identity: () => {} })).toBeUndefined();
    expect(outcome({ identity: refuse(new Error("not ours")) })).toBe("wrong_identity");
    expect(outcome({ identity: () => {}, roots: trusting(stranger) })).toBe("unknown_root");
  });

  test("can be an IP address, which is not sent as SNI", () => {
    const certificates = [certified({ ipAddresses: ["10.0.0.1"] })];
    const both = handshake({ ...client, serverName: "10.0.0.1" }, { ...server, certificates });
    expect(both.server.state).toMatchObject({ serverName: undefined });
  });

  test("is not checked with insecureSkipVerify, but hooks still are", () => {
    const insecure = { insecureSkipVerify: true, roots: undefined, serverName: "other.test" };
    expect(handshake({ ...client, ...insecure }, server).client.state?.peer).toMatchObject({ root: undefined });
    expect(outcome({ ...insecure, verifyPeer: refuse(new Error("not pinned")) })).toBe("rejected");
  });
});

test.each([
  ["none", "anonymous", "anonymous", "anonymous"],
  ["request", "anonymous", "unverified", "unverified"],
  ["require-any", "no_certificate", "unverified", "unverified"],
  ["verify-if-given", "anonymous", "unknown_root", "verified"],
  ["require-and-verify", "no_certificate", "unknown_root", "verified"],
] as const)("clientAuth %s: no certificate is %s, a foreign one %s, ours %s", (clientAuth, ...expected) => {
  const outcomes = [[], [certified({}, stranger)], client.certificates].map((certificates) => {
    const { failure, state } = handshake({ ...client, certificates }, { ...server, clientAuth }).server;
    return failure?.code ?? (state!.peer ? (state!.peer.root ? "verified" : "unverified") : "anonymous");
  });
  expect(outcomes).toEqual(expected);
});

describe("hooks", () => {
  const later = async <T>(value: T) => {
    await new Promise(setImmediate);
    return value;
  };
  const remote = ({ chain, key }: CertifiedKey): CertifiedKey => ({
    chain,
    key: { sign: (algorithm, data) => later(key.sign(algorithm, data)) },
  });

  test("may all be asynchronous, as may signers, and run in order", async () => {
    const calls: string[] = [];
    const noting =
      <T>(name: string, value?: T) =>
      () => {
        calls.push(name);
        return later(value);
      };
    const hooks = (role: string, { certificates }: ClientOptions | ServerOptions) => ({
      certificates: [],
      getCertificate: noting(`${role} certificate`, remote(certificates![0]!)),
      verifyPeer: noting<void>(`${role} peer`),
      verifyConnection: noting<void>(`${role} connection`),
    });
    const getOptions = noting("server options", { ...server, ...hooks("server", server), alpn: ["h2"] });
    const both = pair(
      { ...client, ...hooks("client", client), alpn: ["h2"] },
      { provider: nativeProvider, getOptions },
    );
    expect((await both.settle()).exchange()).toEqual(["ping", "pong"]);
    expect(both.server.state).toMatchObject({ alpn: "h2", peer: { root: ca.root } });
    expect(calls.join(", ")).toBe(
      "server options, server certificate, client peer, client certificate, client connection, server peer, server connection",
    );
  });

  test.each([
    ["throwing", refuse(new Error("no")), "rejected", "bad_certificate"],
    ["rejecting", () => Promise.reject(new Error("no")), "rejected", "bad_certificate"],
    ["returning false", () => false, "rejected", "bad_certificate"],
    ["returning an Error", () => new Error("no"), "rejected", "bad_certificate"],
    ["throwing a TlsError", refuse(new TlsError("revoked", "no")), "revoked", "certificate_revoked"],
  ])("refuse by %s", async (_, hook, code, alert) => {
    for (const name of ["verifyPeer", "verifyConnection"]) {
      expect((await pair(client, { ...server, [name]: hook }).settle()).server.failure).toMatchObject({ code, alert });
      expect((await pair({ ...client, [name]: hook }, server).settle()).client.failure).toMatchObject({ code, alert });
    }
  });

  test("verifyConnection also judges a client without a certificate", () => {
    const strict = { ...server, clientAuth: "none", verifyConnection: refuse(new Error("no")) } as const;
    expect(handshake(client, strict).server.events).toEqual(["error"]);
  });

  test("a signer that fails gives internal_error, which the peer can read, and keeps its cause", async () => {
    const cause = new Error("the KMS is down");
    const certificates = [{ chain: server.certificates![0]!.chain, key: { sign: () => Promise.reject(cause) } }];
    const both = await pair(client, { ...server, certificates }).settle();
    expect(both.server.failure).toMatchObject({ code: "internal", cause });
    expect(both.client.failure).toMatchObject({ code: "peer_alert", alert: "internal_error" });
  });

  test("a server with no certificate for a name says so", () => {
    const both = handshake(client, { provider: nativeProvider, getCertificate: () => undefined });
    expect(both.server.failure).toMatchObject({ code: "unknown_server_name", alert: "unrecognized_name" });
  });

  test("options from getOptions are checked like any others", () => {
    const both = handshake(client, { ...server, getOptions: () => ({ ...server, roots: undefined }) });
    expect(both.server.failure).toMatchObject({ code: "internal", message: expect.stringContaining("needs roots") });
  });
});

describe("choosing a certificate", () => {
  const rsa = loadCertificate(nativeProvider, rsaFiles);
  const ed25519 = certified({ ...named, keyType: "ed25519" });
  const other = certified({ dnsNames: ["*.other.test"] });
  const certificates = [other, ed25519, server.certificates![0]!, rsa];

  test.each([
    [{}, ed25519],
    [{ signatureSchemes: ["ecdsa_secp256r1_sha256"] }, certificates[2]!],
    [{ signatureSchemes: ["rsa_pss_rsae_sha384"] }, rsa],
    [{ serverName: "www.other.test" }, other],
    [{ serverName: "unknown.test", insecureSkipVerify: true, signatureSchemes: ["ed25519"] }, ed25519],
  ] as const)("a server goes by what the client supports: %j", (more, expected) => {
    const { state } = handshake({ ...client, ...more }, { ...server, certificates }).client;
    expect(state?.peer?.leaf.serial).toBe(expected.chain[0]!.serial);
  });

  test("a client goes by the server's schemes and authorities", () => {
    const foreign = certified({}, stranger);
    const chosen = (more: Partial<ServerOptions>) =>
      handshake({ ...client, certificates: [foreign, ed25519, rsa] }, { ...server, ...more }).client.state
        ?.localCertificate;
    expect(chosen({ acceptableCas: [ca.root.subject.der] })).toBe(ed25519.chain[0]);
    expect(chosen({ signatureSchemes: ["rsa_pss_rsae_sha256"] })).toBe(rsa.chain[0]);
    expect(chosen({ signatureSchemes: ["ecdsa_secp521r1_sha512"] })).toBeUndefined();
  });

  test("supportsCertificate gives the reason for a no", () => {
    const [ofClient, ofServer] = [vi.fn(), vi.fn()];
    handshake(
      {
        ...client,
        signatureSchemes: ["ecdsa_secp256r1_sha256", "rsa_pss_rsae_sha256"],
        getCertificate: ofClient,
      },
      { ...server, acceptableCas: [stranger.root.subject.der], getCertificate: ofServer },
    );
    const hello: ClientHelloInfo = ofServer.mock.calls[0]![0];
    const request: CertificateRequestInfo = ofClient.mock.calls[0]![0];
    const no = (words: string) => ({ supported: false, reason: expect.stringContaining(words) });
    expect(supportsCertificate(hello, rsa)).toEqual({ supported: true });
    expect(supportsCertificate(hello, ed25519)).toEqual(no("the ed25519 key"));
    expect(supportsCertificate(hello, { ...rsa, signatureSchemes: ["rsa_pss_rsae_sha512"] })).toEqual(
      no("none of the peer's schemes"),
    );
    expect(supportsCertificate(hello, other)).toEqual(no("is not valid for server.test"));
    expect(supportsCertificate(request, rsa)).toEqual(no("none of the authorities"));
    expect(supportsCertificate(request, certified({}, stranger.intermediate()))).toEqual({ supported: true });
  });
});

describe.each([nativeProvider, portableProvider])("loadCertificate, with the $name provider,", (provider) => {
  const files = ca.intermediate().leaf(named);
  const traditional = (key: string, type: "pkcs1" | "sec1") => createPrivateKey(key).export({ format: "pem", type });

  test("finds the leaf by its key, in files as people save them", () => {
    const reversed = files.cert.split(/(?<=END CERTIFICATE-----\n)/).reverse();
    const oneFile = Buffer.from(
      `\ufeff${[...reversed, traditional(files.key, "sec1")].join("").replaceAll("\n", "\r\n")}`,
      "utf16le",
    );
    expect(loadCertificate(provider, { cert: oneFile, key: oneFile }).chain).toEqual(files.chain);
    expect(loadCertificate(provider, { ...rsaFiles, key: traditional(rsaFiles.key, "pkcs1") }).chain).toEqual(
      rsaFiles.chain,
    );
  });

  test("refuses a key that belongs to another certificate", () => {
    expect(() => loadCertificate(provider, { cert: files.cert, key: ca.key })).toThrow("does not belong to");
  });
});

test("OCSP staples and SCTs reach the peer, in both directions", () => {
  const extras = { ocspStaple: Uint8Array.of(1, 2), scts: [Uint8Array.of(3), Uint8Array.of(4, 5)] };
  const stapled = ({ certificates }: ClientOptions | ServerOptions) => [{ ...certificates![0]!, ...extras }];
  const both = handshake({ ...client, certificates: stapled(client) }, { ...server, certificates: stapled(server) });
  expect([both.client.state?.peer, both.server.state?.peer]).toMatchObject([extras, extras]);
});

describe("negotiation", () => {
  test("a server can see an ALPN offer and select nothing", () => {
    for (const more of [{}, { alpn: ["h2"], selectAlpn: () => undefined }]) {
      const both = handshake({ ...client, alpn: ["osm"] }, { ...server, ...more });
      expect([both.client.state, both.server.state]).toMatchObject([{ alpn: undefined }, { offeredAlpn: ["osm"] }]);
    }
    const wrong = handshake({ ...client, alpn: ["osm"] }, { ...server, selectAlpn: () => "h2" });
    expect(wrong.server.failure?.code).toBe("internal");
  });

  test.each([
    ["a server without ML-KEM costs no retry", undefined, ["X25519"], "X25519", false],
    ["a share at hand beats the server's order", ["P-256", "P-384"], ["P-384", "P-256"], "P-256", false],
    ["a retry is worth it for post-quantum safety", ["X25519", "X25519MLKEM768"], undefined, "X25519MLKEM768", true],
  ] as const)("%s", (_, ofClient, ofServer, group, retried) => {
    const { state } = handshake({ ...client, groups: ofClient }, { ...server, groups: ofServer }).client;
    expect(state).toMatchObject({ group, retried });
  });

  test("a failure names both sides' lists", () => {
    const { failure } = handshake({ ...client, groups: ["P-256"] }, { ...server, groups: ["X25519MLKEM768"] }).server;
    expect(failure?.message).toContain("the client offers P-256, and we allow X25519MLKEM768");
  });
});

test.each([
  [{ roots: undefined }, "needs roots"],
  [{ serverName: undefined }, "serverName or an identity"],
  [{ serverName: "bücher.test" }, "Punycode"],
  [{ groups: ["P256"] }, "is not one of X25519MLKEM768"],
  [{ suites: [] }, "at least one"],
  [{ alpn: [""] }, "1 to 255"],
  [{ rekeyAfterRecords: 2 ** 24 }, "rekeyAfterRecords"],
])("a client refuses the options %j", (more, words) => {
  expect(() => clientEnd({ ...client, ...(more as object) })).toThrow(words);
});

test.each([
  [{ roots: undefined }, "needs roots"],
  [{ certificates: [] }, "needs certificates"],
  [{ clientAuth: "required" }, "clientAuth must be one of"],
])("a server refuses the options %j", (more, words) => {
  expect(() => serverEnd({ ...server, ...(more as object) })).toThrow(words);
});
