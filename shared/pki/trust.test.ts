import { once } from "node:events";
import { readFileSync } from "node:fs";
import type { AddressInfo } from "node:net";
import { dirname, join } from "node:path";
import tls from "node:tls";
import { afterAll, beforeAll, describe, expect, test, vi } from "vitest";
import { nativeProvider } from "../crypto/native.ts";
import { portableProvider } from "../crypto/portable.ts";
import type { CryptoProvider } from "../crypto/provider.ts";
import type { Certificate } from "./certificate.ts";
import type { PkiError } from "./errors.ts";
import { certificatesToPem } from "./files.ts";
import { type ChainCase, mixedChains, ruleChains } from "./testing/chain-cases.ts";
import { makeCa } from "./testing/index.ts";
import { TrustBundle } from "./trust.ts";

const ders = (chain: Certificate[]) => chain.map(({ der }) => der);
const asServer = () => ({ now: Date.now(), usage: "server" as const });

async function ourRefusal({ roots, chain }: Pick<ChainCase, "roots" | "chain">, provider = nativeProvider) {
  try {
    await new TrustBundle(roots, provider).verify(ders(chain), asServer());
  } catch (error) {
    return (error as PkiError).code;
  }
}

describe("agrees with OpenSSL", () => {
  const server = tls.createServer({}, (socket) => socket.on("error", () => {}).end());
  beforeAll(() => once(server.listen(0, "127.0.0.1"), "listening"));
  afterAll(() => void server.close());

  async function opensslAccepts({ roots, chain, key }: ChainCase) {
    server.setSecureContext({ cert: certificatesToPem(chain), key });
    const { port } = server.address() as AddressInfo;
    const ca = certificatesToPem(roots);
    const socket = tls.connect({
      host: "127.0.0.1",
      port,
      ca,
      rejectUnauthorized: false,
      checkServerIdentity() {},
    } as tls.ConnectionOptions);
    await once(socket, "secureConnect");
    socket.destroy();
    return socket.authorized;
  }

  test("on every key and hash, mixed within a chain", async () => {
    // Every fifth still has each way of signing at both levels. The openssl program is given them all.
    const cases = mixedChains(5);
    expect(cases).toHaveLength(52);
    for (const [i, each] of cases.entries()) {
      expect(await ourRefusal(each), each.title).toBeUndefined();
      expect(await opensslAccepts(each), each.title).toBe(true);
      // The first sixteen have each way of signing once, which is enough for the slower provider.
      if (i < 16) expect(await ourRefusal(each, portableProvider), each.title).toBeUndefined();
    }
  }, 120_000);

  test.each(ruleChains())("on $title", async (each) => {
    expect(await ourRefusal(each)).toBe(each.refusal);
    expect(await ourRefusal(each, portableProvider)).toBe(each.refusal);
    expect(await opensslAccepts(each)).toBe(each.refusal === undefined);
  });
});

describe("refuses", () => {
  test("a wildcard that would serve for an excluded host", async () => {
    const ca = makeCa({ excluded: { dns: ["pay.shop.test"] } });
    const { chain } = ca.leaf({ dnsNames: ["*.shop.test"] });
    expect(await ourRefusal({ roots: [ca.root], chain })).toBe("NAME_CONSTRAINT_VIOLATED");
  });

  test("names and constraints that are few, but too long to compare in bounded time", async () => {
    const ca = makeCa({ excluded: { dns: Array.from({ length: 200 }, (_, i) => `${i}.test`) } });
    const { chain } = ca.leaf({ commonName: "long", dnsNames: ["a".repeat(40_000)] });
    expect(await ourRefusal({ roots: [ca.root], chain })).toBe("NAME_CONSTRAINT_VIOLATED");
  });

  test("a key that may not sign, and a weak one", async () => {
    const ca = makeCa();
    const roots = [ca.root];
    expect(await ourRefusal({ roots, ...ca.leaf({ keyUsage: ["keyEncipherment"] }) })).toBe("WRONG_KEY_USAGE");
    expect(await ourRefusal({ roots, ...ca.leaf({ keyType: "rsa-1024" }) })).toBe("CERTIFICATE_UNSUPPORTED");
  });

  test("no chain, a long one, and a maze of CAs that sign each other, within bounded work", async () => {
    const roots = [makeCa().root];
    const ca = makeCa({ commonName: "Maze" });
    const maze = Array.from({ length: 9 }, () => makeCa({ commonName: "Maze", privateKey: ca.privateKey }).root);
    const { provider, checks } = counting();
    expect(await ourRefusal({ roots, chain: [] })).toBe("NO_CERTIFICATE");
    expect(await ourRefusal({ roots, chain: [...ca.leaf().chain, ...maze, ca.root] })).toBe("PATH_TOO_LONG");
    expect(await ourRefusal({ roots, chain: [...ca.leaf().chain, ...maze] }, provider)).toBe("PATH_TOO_LONG");
    expect(checks.mock.calls.length).toBeLessThanOrEqual(16);
  });

  test("a certificate outside its dates, giving local time and the window", () => {
    const ca = makeCa({ notBefore: 0 });
    const { chain } = ca.leaf({ commonName: "a", notBefore: Date.UTC(2020, 0, 1), notAfter: Date.UTC(2020, 0, 2) });
    const trust = new TrustBundle([ca.root], nativeProvider, { leewayMs: 60_000 });
    const at = (time: string) => () => trust.verify(ders(chain), { now: Date.parse(time) });
    expect(at("2019-12-31T23:59:30Z")).not.toThrow();
    expect(at("2019-12-31T23:58:59Z")).toThrow(
      "not valid yet: local time is 2019-12-31T23:58:59Z, and it is valid from 2020-01-01T00:00:00Z to 2020-01-02T00:00:00Z",
    );
    expect(at("2020-01-02T00:00:01Z")).toThrow("has expired: local time is 2020-01-02T00:00:01Z, and it is valid from");
  });
});

function counting() {
  const checks = vi.fn();
  const provider: CryptoProvider = {
    ...nativeProvider,
    importPublicKey(spki) {
      const key = nativeProvider.importPublicKey(spki);
      const verify: typeof key.verify = (...args) => {
        checks();
        return key.verify(...args);
      };
      return { ...key, verify };
    },
  };
  return { provider, checks };
}

describe("the cache", () => {
  const ca = makeCa();

  test("answers at once, checks no signature twice, and still looks at time and usage", () => {
    const { provider, checks } = counting();
    const trust = new TrustBundle([ca.root], provider);
    const { chain } = ca.leaf({ usages: ["server"] });
    const first = trust.verify(ders(chain), asServer());
    expect(first).toMatchObject({ leaf: { serial: chain[0]!.serial }, root: ca.root });
    expect(trust.verify(ders(chain), asServer())).toBe(first);
    expect(checks).toHaveBeenCalledTimes(1);
    expect(() => trust.verify(ders(chain), { ...asServer(), now: chain[0]!.notAfter + 1 })).toThrow("has expired");
    expect(() => trust.verify(ders(chain), { ...asServer(), usage: "client" })).toThrow("clientAuth");
  });

  test("is not fooled by other content under a known signature, even in the same reused buffer", () => {
    const trust = new TrustBundle([ca.root], nativeProvider);
    const slab = Buffer.from(ca.leaf({ dnsNames: ["web.test"] }).certificate.der);
    trust.verify([slab], asServer());
    slab.write("api", slab.lastIndexOf("web.test"));
    expect(() => trust.verify([slab], asServer())).toThrow(expect.objectContaining({ code: "BAD_SIGNATURE" }));
  });

  test("forgets the chain that was unused for longest", () => {
    const trust = new TrustBundle([ca.root], nativeProvider);
    const fresh = () => ders(ca.certify(ca.certificate.publicKey));
    const [busy, idle] = [fresh(), fresh()];
    const [busyResult, idleResult] = [busy, idle].map((chain) => trust.verify(chain, asServer()));
    for (let i = 0; i < 256; i++) for (const chain of [fresh(), busy]) trust.verify(chain, asServer());
    expect(trust.verify(busy, asServer())).toBe(busyResult);
    expect(trust.verify(idle, asServer())).not.toBe(idleResult);
  });
});

function packagesBehind(...files: string[]) {
  const seen = new Set(files.map((file) => join(import.meta.dirname, file)));
  const packages = new Set<string>();
  for (const file of seen) {
    for (const [, target] of readFileSync(file, "utf8").matchAll(
      /^(?:import|export) (?!type )[^;]*? from "([^"]+)";$/gm,
    )) {
      if (target!.startsWith(".")) seen.add(join(dirname(file), target!));
      else packages.add(target!);
    }
  }
  return [...packages].sort();
}

test("what the handshake uses needs nothing from Node, and what the sidecar uses no ASN.1 library", () => {
  expect(packagesBehind("trust.ts", "names.ts", "files.ts")).toEqual([]);
  expect(packagesBehind("manager.ts")).toEqual(["node:crypto", "node:util"]);
});
