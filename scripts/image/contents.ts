// What goes into the image: Node, iptables, the packages needed at run time, and Postern. There is no shell.
import { spawnSync } from "node:child_process";
import { existsSync, globSync, readdirSync, readFileSync, realpathSync } from "node:fs";
import { dirname, join, relative } from "node:path";
import type { Files } from "./oci.ts";

const PROJECT = join(import.meta.dirname, "../..");
export const APP = "/opt/postern";

/** The extensions that the init step's rules use. */
const IPTABLES_EXTENSIONS = "lib{xt,ipt,ip6t}_{standard,tcp,owner,NAT,REDIRECT,REJECT}.so";

/** Types, source maps, documents, and builds for browsers. Licences stay. */
const NOT_RUN =
  /\.(map|[cm]?ts|flow)$|(^|\/)(?!licen[cs]e|notice)[^/]*\.md$|^dist\/(browser|react-native)\/|^tests?\//i;

/** Adds programs or libraries, and the shared libraries that they load. */
export function addLinked(files: Files, programs: Record<string, string>): void {
  for (const [path, source] of Object.entries(programs)) files.set(path, source);
  // ldd fails on a static program, which needs nothing.
  const listing = spawnSync("ldd", Object.values(programs), { encoding: "utf8" }).stdout;
  for (const [, library] of listing.matchAll(/(\/\S+) \(0x/g)) files.set(library!, library!);
}

export function systemFiles(): Files {
  if (!existsSync("/usr/sbin/xtables-nft-multi")) {
    throw new Error(
      "the image takes iptables from this machine: install it (apt-get install iptables), or use the Dockerfile",
    );
  }
  const files: Files = new Map();
  const extensions = globSync(`/usr/lib{,64,/*-linux-gnu}/xtables/${IPTABLES_EXTENSIONS}`);
  const programs = [...extensions, "/usr/sbin/xtables-nft-multi", "/usr/sbin/xtables-legacy-multi"];
  addLinked(files, { "/usr/bin/node": process.execPath, ...Object.fromEntries(programs.map((path) => [path, path])) });
  for (const licence of globSync("/usr/share/doc/{iptables,libc6,libstdc++6,libmnl0,libnftnl11}/copyright")) {
    files.set(licence, licence);
  }
  const nodeLicence = join(dirname(process.execPath), "../LICENSE");
  if (existsSync(nodeLicence)) files.set("/usr/share/doc/node/copyright", nodeLicence);
  return files;
}

function addFolder(files: Files, folder: string, wanted: (path: string) => boolean): void {
  const source = realpathSync(join(PROJECT, folder));
  for (const entry of readdirSync(source, { recursive: true, withFileTypes: true })) {
    const path = relative(source, join(entry.parentPath, entry.name));
    if (entry.isFile() && wanted(path)) files.set(join(APP, folder, path), join(source, path));
  }
}

/** Where Node would find `name` when the package in `folder` imports it. */
function findPackage(name: string, folder: string): string | undefined {
  const candidate = join(folder, "node_modules", name);
  if (existsSync(join(PROJECT, candidate, "package.json"))) return candidate;
  return folder === "." ? undefined : findPackage(name, dirname(folder));
}

/** The dependencies, and the issuers' optional SDKs, since nobody can add one to a running pod. */
export function packageFiles(): Files {
  const folders = new Set(["."]);
  for (const folder of folders) {
    const manifest = JSON.parse(readFileSync(join(PROJECT, folder, "package.json"), "utf8"));
    const peers = Object.keys(manifest.peerDependencies ?? {}).filter(
      (name) => folder === "." || !manifest.peerDependenciesMeta?.[name]?.optional,
    );
    for (const name of [...Object.keys(manifest.dependencies ?? {}), ...peers]) {
      const found = /^(@types\/|bare-)/.test(name) ? undefined : findPackage(name, folder);
      if (found) folders.add(found);
    }
  }
  folders.delete(".");
  const files: Files = new Map();
  for (const folder of folders)
    addFolder(files, folder, (path) => !path.startsWith("node_modules/") && !NOT_RUN.test(path));
  return files;
}

export function posternFiles(): Files {
  const files: Files = new Map([[join(APP, "package.json"), join(PROJECT, "package.json")]]);
  addFolder(files, "dist", (path) => !/\.(d\.ts|tsbuildinfo)$/.test(path));
  addFolder(files, "crds", () => true);
  files.set(join(APP, "build/postern.node"), join(PROJECT, "build/postern.node"));
  return files;
}
