import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { connect } from "node:http2";
import { createConnection } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { promisify } from "node:util";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { meshConfig, startMesh, type TestMesh, workload } from "../local/testing/index.ts";
import { peer } from "../peers/path.ts";

interface Answer {
  id?: string;
  serial?: string;
  key?: string;
  roots?: Record<string, number>;
  error?: string;
}

let mesh: TestMesh;
const socketOf = (name: string) => join(mesh.state, "run", `shop.${name}.sock`);
const options = () => ({ env: { SPIFFE_ENDPOINT_SOCKET: `unix://${socketOf("api-1")}` } });

async function ask(call: string): Promise<Answer> {
  return JSON.parse((await promisify(execFile)(peer("spiffe-client"), [call], options())).stdout);
}

beforeAll(async () => {
  mesh = await startMesh([
    await workload("api-1", { annotations: { "postern.mesh/workload-api": "enabled" } }),
    await workload("web-1"),
    meshConfig({ certificate: { serviceCertValidityDuration: "15s" } }),
  ]);
  await mesh.waitFor("the socket", () => existsSync(socketOf("api-1")));
});
afterAll(() => mesh?.close());

test("only a workload that opted in has the socket, and its certificate is not the sidecar's own", async () => {
  expect(existsSync(socketOf("web-1"))).toBe(false);
  expect(await ask("bundles")).toEqual({ roots: { "cluster.local": 1 } });
  const { serial, id } = await ask("svid");
  expect(id).toBe("spiffe://cluster.local/api/shop");
  const issued: { serial: string; purpose: string }[] = JSON.parse((await mesh.cli("certs", "-o", "json")).stdout);
  expect(issued.filter((one) => one.serial.endsWith(serial!))).toMatchObject([{ purpose: "workload-api" }]);
});

test("a JWT call, and a call without the security header, are refused as the standard says", async () => {
  expect((await ask("jwt")).error).toContain("Unimplemented");
  const session = connect("http://localhost", { createConnection: () => createConnection(socketOf("api-1")) });
  onTestFinished(() => session.destroy());
  const stream = session.request({ ":method": "POST", ":path": "/SpiffeWorkloadAPI/FetchX509SVID" }).end().resume();
  expect((await once(stream, "trailers"))[0]["grpc-status"]).toBe("3");
});

test("go-spiffe follows a renewal and a rotation to another trust domain on one stream", async () => {
  const client = spawn(peer("spiffe-client"), ["watch"], options());
  onTestFinished(() => void client.kill());
  const answers: Answer[] = [];
  createInterface(client.stdout).on("line", (line) => answers.push(JSON.parse(line)));

  await mesh.waitFor("a renewal with a new key", () => new Set(answers.map(({ key }) => key)).size >= 2);
  expect(await mesh.cli("rotate", "--trust-domain", "example.org")).toMatchObject({ status: 0 });
  await mesh.waitFor("the old root to go", () => !answers.at(-1)!.roots?.["cluster.local"]);

  const seen = answers.map(({ id, roots, error }) => error ?? `${id} under ${Object.keys(roots!)}`);
  expect([...new Set(seen)]).toEqual([
    "spiffe://cluster.local/api/shop under cluster.local",
    "spiffe://cluster.local/api/shop under cluster.local,example.org",
    "spiffe://example.org/api/shop under cluster.local,example.org",
    "spiffe://example.org/api/shop under example.org",
  ]);
});

test("a revoked identity is denied", async () => {
  expect(await mesh.cli("revoke", "--identity", "spiffe://example.org/api/shop")).toMatchObject({ status: 0 });
  await mesh.waitFor("the denial", async () => (await ask("svid")).error?.includes("PermissionDenied"));
});
