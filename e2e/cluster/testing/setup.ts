// Installs the mesh that the test files share. A file that changes it puts it back.
import { CONTROL_PLANE, get, kubectl, postern, upgrade } from "./commands.ts";

export default async function setup(): Promise<() => Promise<void>> {
  const { items } = await get("deployments", "--all-namespaces", "-l", "app=osm-controller");
  const taken = await kubectl(["get", "namespace", CONTROL_PLANE, "--ignore-not-found"]);
  const crds = await kubectl(["get", "crds", "-l", "app.kubernetes.io/name=openservicemesh.io", "-o", "name"]);
  if (items.length > 0 || taken || crds)
    throw new Error("this cluster holds a mesh, or what is left of one; the tests would break it");
  await upgrade();
  return async () => {
    if (process.env.POSTERN_TEST_CLUSTER === "machine") return;
    const { code, stderr } = await postern([
      "uninstall",
      "mesh",
      "--force",
      "--delete-cluster-wide-resources",
      "--delete-namespace",
    ]);
    if (code !== 0 && !stderr.includes("no mesh is installed")) throw new Error(stderr);
  };
}
