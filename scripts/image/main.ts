// usage: main.ts             writes build/postern.tar
//        main.ts FOLDER      writes the image's file system there, for the Dockerfile
import { statSync } from "node:fs";
import { join } from "node:path";
import { VERSION } from "../../shared/version.ts";
import { APP, packageFiles, posternFiles, systemFiles } from "./contents.ts";
import { writeFiles, writeImage } from "./oci.ts";

const NAME = "localhost/postern:dev";
const layers = { system: systemFiles(), packages: packageFiles(), postern: posternFiles() };
const folder = process.argv[2];

if (folder) {
  for (const files of Object.values(layers)) writeFiles(files, folder);
} else {
  const archive = join(import.meta.dirname, "../../build/postern.tar");
  writeImage(archive, NAME, layers, {
    Entrypoint: ["node", `${APP}/dist/cli/main.js`],
    Env: ["PATH=/usr/bin:/usr/sbin"],
    User: "1000:1000",
    Labels: { "org.opencontainers.image.title": "postern", "org.opencontainers.image.version": VERSION },
  });
  console.log(`build/postern.tar: ${NAME}, ${Math.round(statSync(archive).size / 1e6)} MB`);
}
