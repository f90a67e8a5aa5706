import { writeFileSync } from "node:fs";
import { createServer } from "node:https";
import { join } from "node:path";
import { afterEach, expect, test, vi } from "vitest";
import { scratchFolder, serve } from "../on-demand/testing/index.ts";
import { makeCa } from "../testing/index.ts";
import { kubernetesApi } from "./kubernetes-api.ts";

vi.mock("@kubernetes/client-node", () => {
  throw new Error("a pod must not need the client library");
});
afterEach(() => void vi.unstubAllEnvs());

test("a pod uses its current token and its cluster's CA, or says what it lacks", async () => {
  const [ca, folder] = [makeCa(), scratchFolder()];
  const { cert, key } = ca.leaf({ ipAddresses: ["127.0.0.1"] });
  const server = createServer({ cert, key }, ({ url, headers }, response) =>
    response.end(`${url} ${headers.authorization}`),
  );
  vi.stubEnv("KUBECONFIG", undefined).stubEnv("KUBERNETES_SERVICE_HOST", undefined);
  const api = kubernetesApi(undefined, folder);
  const ask = async () => (await api("GET", "/version")).body.toString();
  await expect(ask()).rejects.toThrow("this is not a pod");

  vi.stubEnv("KUBERNETES_SERVICE_HOST", "127.0.0.1").stubEnv("KUBERNETES_SERVICE_PORT", String(await serve(server)));
  await expect(ask()).rejects.toThrow(/cannot find a cluster.*token/);
  writeFileSync(join(folder, "ca.crt"), ca.cert);
  for (const token of ["first", "second"]) {
    writeFileSync(join(folder, "token"), token);
    expect(await ask()).toBe(`/version Bearer ${token}`);
  }
  writeFileSync(join(folder, "ca.crt"), makeCa().cert);
  await expect(ask()).rejects.toThrow("cannot reach the Kubernetes API");
});
