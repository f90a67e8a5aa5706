import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { scratchFolder } from "../../shared/pki/on-demand/testing/index.ts";
import { makeCa } from "../../shared/pki/testing/index.ts";
import { startEdge, visit } from "./testing/edge.ts";
import { call, freePort, postern, startApp, waitFor } from "./testing/index.ts";

const app = await startApp("shop");
afterAll(() => app.close());

test("with a development CA, the edge serves, redirects, renews with no failed request, and stops cleanly", async () => {
  const [cache, port, httpPort] = [scratchFolder(), await freePort(), await freePort()];
  const edge = await startEdge([
    ...["--listen", `127.0.0.1:${port}`, "--target", `127.0.0.1:${app.port}`, "--domain", "shop.test"],
    ...[
      "--issuer",
      "local",
      "--cache",
      cache,
      "--http-listen",
      `${httpPort}`,
      "--lifetime",
      "40s",
      "--renew-before",
      "33s",
    ],
  ]);
  const root = await waitFor("the instructions", () => /--cacert (\S+)/.exec(edge.stdout)?.[1]);
  const ca = readFileSync(root, "utf8");
  expect(ca).not.toContain("PRIVATE");
  const first = await visit(port, "shop.test", ca);
  expect(first.answer).toContain('"app":"shop"');
  const redirect = await call(httpPort, { path: "/a?b", headers: { host: "shop.test" } });
  expect([redirect.status, redirect.headers.location]).toEqual([308, `https://shop.test:${port}/a?b`]);

  const failures: unknown[] = [];
  await waitFor("a new certificate", () =>
    visit(port, "shop.test", ca).then(
      ({ certificate }) => certificate.serial !== first.certificate.serial,
      (error) => void failures.push(error),
    ),
  );
  expect(failures).toEqual([]);
  edge.signal("SIGTERM");
  expect(await edge.exited).toBe(0);
  expect(edge.stderr + edge.stdout).not.toContain("PRIVATE");
});

test("the edge serves files, and on SIGHUP takes a good pair but not a bad one", async () => {
  const [folder, port, ca] = [scratchFolder(), await freePort(), makeCa()];
  const [first, second] = [0, 1].map(() => ca.leaf({ dnsNames: ["shop.test"] }));
  const file = join(folder, "pair.pem");
  writeFileSync(file, first!.cert + first!.key);
  const edge = await startEdge([
    "--listen",
    `${port}`,
    "--target",
    `${app.port}`,
    "--cert",
    file,
    "--cache",
    join(folder, "c"),
  ]);
  const served = async () => (await visit(port, "shop.test", ca.cert)).certificate.serial;
  writeFileSync(file, second!.cert + first!.key);
  edge.signal("SIGHUP");
  await waitFor("a complaint", () => edge.stderr.includes("does not belong"));
  expect(await served()).toBe(first!.certificate.serial);
  writeFileSync(file, second!.cert + second!.key);
  await waitFor("the new pair", async () => (await served()) === second!.certificate.serial);
});

test.each([
  ["--issuer local", /needs at least one --domain/],
  ["--issuer acme --domain shop.test", /--acme-directory.*no default/],
  ["--issuer local --domain shop.test --alpn h2,", /ALPN/i],
])("postern edge %s is refused", async (flags, why) => {
  const usual = ["--listen", `${await freePort()}`, "--target", `${app.port}`, "--cache", scratchFolder()];
  expect(await postern(["edge", ...usual, ...flags.split(" ")])).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(why),
  });
});
