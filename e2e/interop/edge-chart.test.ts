import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { expect, test } from "vitest";
import { parseAllDocuments } from "yaml";
import { peer } from "../peers/path.ts";

const routes = [{ domain: "shop.test", target: "web.shop:80" }];
const directory = "https://ca.test/dir";

function render(edge: object) {
  const values = `--set-json=${JSON.stringify({ edge: { enabled: true, routes, ...edge } })}`;
  const args = ["template", "osm", join(import.meta.dirname, "../../charts/postern"), "-n", "osm-system", values];
  const all = parseAllDocuments(execFileSync(peer("helm"), args, { encoding: "utf8", stdio: "pipe" })).map((each) =>
    each.toJS(),
  );
  const find = (kind: string) => all.find((each) => each?.kind === kind && each.metadata.name === "postern-edge");
  return { args: find("Deployment")?.spec.template.spec.containers[0].args, ports: find("Service")?.spec.ports };
}

test("there is no gateway unless it is asked for, and no terms are accepted unless the user does", () => {
  expect(render({ enabled: false }).args).toBeUndefined();
  expect(render({ acme: { directory } }).args).not.toContain("--accept-tos");
});

test("port 80 is open only for redirects or http-01", () => {
  const local = render({ issuer: "local", redirectHTTP: false });
  expect([local.ports.length, local.args.join()]).toEqual([1, expect.not.stringMatching(/acme|http-listen/)]);
  const http = render({ redirectHTTP: false, acme: { directory, challenge: "http-01" } });
  expect([http.ports.length, http.args]).toEqual([2, expect.arrayContaining(["--no-redirect", "--challenge=http-01"])]);
});

test.each([
  [{}, /edge.acme.directory is required/],
  [{ issuer: "local", routes: [] }, /at least one/],
  [{ issuer: "local", namespace: "osm-system" }, /no pod gets a sidecar/],
  [{ issuer: "local", routes: [{ domain: "a.test", target: "web.shop:443" }] }, /outside the mesh/],
  [{ acme: { directory: "https://ca.test:80/dir" } }, /outside the mesh/],
  [{ acme: { directory }, routes: [{ domain: "*.a.test", target: "web.shop:80" }] }, /needs dns-01/],
])("%j is refused", (edge, why) => {
  expect(() => render(edge)).toThrow(why);
});
