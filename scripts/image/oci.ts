// Writes OCI image archives with nothing but tar and gzip.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { gzipSync } from "node:zlib";

/** A layer's content: path in the image → file on this machine, or a symbolic link. */
export type Files = Map<string, string | { link: string }>;

export interface ImageConfig {
  Entrypoint: string[];
  Env?: string[];
  User?: string;
  Labels?: Record<string, string>;
}

interface Layer {
  file: string;
  digest: string;
  size: number;
  diffId: string;
}

const CACHE = join(import.meta.dirname, "../../build/layers");
const MEDIA = "application/vnd.oci.image";

function digestOf(bytes: Uint8Array | string): string {
  return `sha256:${createHash("sha256").update(bytes).digest("hex")}`;
}

export function writeFiles(files: Files, root: string): void {
  for (const [path, source] of files) {
    const target = join(root, path);
    fs.mkdirSync(dirname(target), { recursive: true });
    if (typeof source === "string") fs.copyFileSync(source, target);
    else fs.symlinkSync(source.link, target);
  }
}

/** Packs the files, unless the layer of that name was last packed from the very same ones. */
function packLayer(name: string, files: Files): Layer {
  const stamps = [...files].map(([path, source]) => {
    const stat = typeof source === "string" ? fs.statSync(source) : undefined;
    return [path, source, stat?.size, stat?.mtimeMs];
  });
  const inputs = digestOf(JSON.stringify(stamps));
  const file = join(CACHE, `${name}.tar.gz`);
  const record = join(CACHE, `${name}.json`);
  if (fs.existsSync(record) && fs.existsSync(file)) {
    const last: Layer & { inputs: string } = JSON.parse(fs.readFileSync(record, "utf8"));
    if (last.inputs === inputs) return { ...last, file };
  }

  const root = join(CACHE, name);
  for (const stale of [record, root]) fs.rmSync(stale, { recursive: true, force: true });
  writeFiles(files, root);
  // Equal content gives an equal digest, so nodes pull only the layers that changed.
  const reproducible = ["--sort=name", "--mtime=@0", "--owner=0", "--group=0", "--numeric-owner", "--mode=a+rX,go-w"];
  const tar = execFileSync("tar", ["-c", ...reproducible, "-C", root, "."], { maxBuffer: 2 ** 30 });
  fs.rmSync(root, { recursive: true });
  const packed = gzipSync(tar);
  const layer = { digest: digestOf(packed), size: packed.length, diffId: digestOf(tar) };
  fs.writeFileSync(file, packed);
  fs.writeFileSync(record, JSON.stringify({ ...layer, inputs }));
  return { ...layer, file };
}

export function writeImage(archive: string, name: string, content: Record<string, Files>, config: ImageConfig): void {
  fs.mkdirSync(CACHE, { recursive: true });
  const layers = Object.entries(content).map(([layer, files]) => packLayer(layer, files));
  const layout = fs.mkdtempSync(join(CACHE, "layout-"));
  const blobPath = (digest: string) => `blobs/${digest.replace(":", "/")}`;
  const writeJson = (path: string, value: object) => fs.writeFileSync(join(layout, path), JSON.stringify(value));
  const addBlob = (mediaType: string, value: object) => {
    const text = JSON.stringify(value);
    writeJson(blobPath(digestOf(text)), value);
    return { mediaType, digest: digestOf(text), size: Buffer.byteLength(text) };
  };

  fs.mkdirSync(join(layout, "blobs/sha256"), { recursive: true });
  for (const layer of layers) fs.linkSync(layer.file, join(layout, blobPath(layer.digest)));
  const platform = { architecture: process.arch === "x64" ? "amd64" : process.arch, os: "linux" };
  const rootfs = { type: "layers", diff_ids: layers.map((layer) => layer.diffId) };
  const configBlob = addBlob(`${MEDIA}.config.v1+json`, { ...platform, config, rootfs });
  const manifest = addBlob(`${MEDIA}.manifest.v1+json`, {
    schemaVersion: 2,
    mediaType: `${MEDIA}.manifest.v1+json`,
    config: configBlob,
    layers: layers.map(({ digest, size }) => ({ mediaType: `${MEDIA}.layer.v1.tar+gzip`, digest, size })),
  });
  const annotations = { "io.containerd.image.name": name, "org.opencontainers.image.ref.name": name };
  writeJson("index.json", { schemaVersion: 2, manifests: [{ ...manifest, platform, annotations }] });
  writeJson("oci-layout", { imageLayoutVersion: "1.0.0" });
  // `docker load` reads this one.
  writeJson("manifest.json", [
    { Config: blobPath(configBlob.digest), RepoTags: [name], Layers: layers.map(({ digest }) => blobPath(digest)) },
  ]);
  execFileSync("tar", ["-cf", archive, "-C", layout, "oci-layout", "index.json", "manifest.json", "blobs"]);
  fs.rmSync(layout, { recursive: true });
}
