import { createServer } from "node:net";
import { expect, test } from "vitest";
import { createCsr } from "../pki/csr.ts";
import { MemoryCache } from "../pki/on-demand/cache.ts";
import { serve } from "../pki/on-demand/testing/index.ts";
import { makeCa, makeKey } from "../pki/testing/index.ts";
import { createAcmeIssuer } from "./issuer.ts";

test("the time-out also covers a CA that is silent before any order", async () => {
  const port = await serve(createServer((socket) => socket.on("error", () => {}).resume()));
  const directoryUrl = `https://127.0.0.1:${port}/dir`;
  const issuer = createAcmeIssuer({ directoryUrl, cache: new MemoryCache(), solvers: [], timeoutMs: 50 });
  const request = { csr: createCsr(makeKey(), { dnsNames: ["shop.test"] }), lifetimeMs: 60_000 };
  const { certificate, chain } = makeCa().leaf();
  for (const call of [
    () => issuer.issue(request),
    () => issuer.revoke!(certificate),
    () => issuer.renewalWindow!(chain),
  ]) {
    await expect(call()).rejects.toThrow("did not answer within 0.05 s");
  }
});
