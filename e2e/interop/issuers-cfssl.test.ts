import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { DatabaseSync } from "node:sqlite";
import { afterAll, beforeAll, expect, test } from "vitest";
import { openIssuer } from "../../controller/issuers/index.ts";
import { makeContext } from "../../controller/issuers/testing/context.ts";
import { type CfsslOptions, createCfsslIssuer } from "../../shared/pki/index.ts";
import { makeCa } from "../../shared/pki/testing/index.ts";
import { freePort } from "../local/testing/index.ts";
import { type Server, startServer } from "./issuers/servers.ts";
import { NAMES, obtain } from "./issuers/workload.ts";

const AUTH_KEY = "0123456789ABCDEF0123456789ABCDEF";
const root = makeCa();
const ca = root.intermediate();
const dir = mkdtempSync(join(tmpdir(), "postern-certdb-"));
const database = new DatabaseSync(join(dir, "certs.db"));
let server: Server;
let url: string;

beforeAll(async () => {
  const text = "serial_number, authority_key_identifier, ca_label, status, reason, pem, metadata, sans, common_name";
  const times = ["expiry", "revoked_at", "issued_at", "not_before"].map((column) => `${column} timestamp`);
  database.exec(`create table certificates (${text}, ${times})`);

  const usages = ["digital signature", "server auth", "client auth"];
  const profiles = {
    short: { usages, expiry: "1h" },
    guarded: { usages, expiry: "2h", auth_key: "mesh" },
    authority: { usages: ["cert sign"], expiry: "1h", ca_constraint: { is_ca: true } },
  };
  const config = {
    signing: { default: { usages, expiry: "24h" }, profiles },
    auth_keys: { mesh: { type: "standard", key: AUTH_KEY } },
  };
  const port = await freePort();
  url = `http://127.0.0.1:${port}`;
  server = await startServer(
    [
      "cfssl",
      "serve",
      "-address=127.0.0.1",
      `-port=${port}`,
      "-ca=ca.pem",
      "-ca-key=key.pem",
      "-config=config.json",
      "-db-config=db.json",
    ],
    {
      "ca.pem": ca.cert,
      "key.pem": ca.key,
      "config.json": JSON.stringify(config),
      "db.json": JSON.stringify({ driver: "sqlite3", data_source: join(dir, "certs.db") }),
    },
    () => fetch(`${url}/api/v1/cfssl/health`),
  );
});

afterAll(async () => {
  await server?.stop();
  database.close();
  rmSync(dir, { recursive: true });
});

const cfssl = (options: Partial<CfsslOptions> = {}) => createCfsslIssuer({ url, roots: root.cert, ...options });

test.each([
  [{}, 24],
  [{ profile: "short" }, 1],
  [{ profile: "guarded", authKey: AUTH_KEY }, 2],
])("signs with %j for as long as the profile says", async (options, hours) => {
  const { leaf, chain } = await obtain(cfssl(options));
  expect(leaf.uris).toEqual(NAMES.uris);
  expect(leaf.notAfter - leaf.notBefore).toBe(hours * 3_600_000);
  expect(chain[1]).toEqual(ca.certificate);
});

test.each([
  [{ profile: "guarded" }, "authentication required"],
  [{ profile: "guarded", authKey: "00ff" }, "invalid token"],
  [{ profile: "short", authKey: AUTH_KEY }, "no authentication provider"],
  [{ profile: "authority" }, "is a CA's"],
  [{ roots: makeCa().cert }, "does not verify"],
])("with %o it says why it cannot", async (options, message) => {
  await expect(obtain(cfssl(options))).rejects.toThrow(message);
});

test("revokes", async () => {
  const { leaf } = await obtain(cfssl());
  await cfssl().revoke!(leaf, { reason: "keyCompromise" });
  expect(database.prepare("select serial_number, reason from certificates where status = 'revoked'").all()).toEqual([
    { serial_number: BigInt(`0x${leaf.serial}`).toString(), reason: 1 },
  ]);
});

test("serves as a mesh root, with its auth key in a Secret", async () => {
  const { context, putSecret } = await makeContext();
  await putSecret("cfssl", { key: `${AUTH_KEY}\r\n` });
  const authKey = { secretKeyRef: { name: "cfssl", key: "key" } };
  const issuer = await openIssuer({ cfssl: { url, profile: "guarded", authKey } }, context);
  expect((await obtain(issuer)).roots).toEqual([ca.certificate]);
});
