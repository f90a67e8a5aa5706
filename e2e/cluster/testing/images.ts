// Images for tests. Run as a program, it writes the two that every test needs.
import { execFileSync } from "node:child_process";
import { existsSync } from "node:fs";
import { basename, join } from "node:path";
import { APP, addLinked, packageFiles, systemFiles } from "../../../scripts/image/contents.ts";
import { type Files, writeImage } from "../../../scripts/image/oci.ts";

const BUILD = join(import.meta.dirname, "../../../build");

export const APP_IMAGE = "localhost/postern-test-app:dev";

/** Puts an image that runs one of this machine's programs on the cluster's nodes, and gives its name. */
export function loadProgramImage(program: string): string {
  const name = basename(program);
  const files: Files = new Map();
  addLinked(files, { [`/bin/${name}`]: program });
  const archive = join(BUILD, `${name}.tar`);
  writeImage(
    archive,
    `localhost/${name}:test`,
    { [name]: files },
    { Entrypoint: [`/bin/${name}`], Env: ["PATH=/bin"] },
  );
  const [command = "", ...args] = (process.env.POSTERN_TEST_LOAD ?? "").split(" ");
  execFileSync(command, [...args, archive]);
  return `localhost/${name}:test`;
}

if (import.meta.main) {
  const app: Files = new Map(
    ["main.ts", "calls.ts"].map((file) => [`${APP}/app/${file}`, join(import.meta.dirname, "app", file)]),
  );
  app.set(`${APP}/package.json`, join(BUILD, "../package.json"));
  addLinked(app, { "/bin/sleep": "/bin/sleep" });
  const layers = { system: systemFiles(), packages: packageFiles(), app };
  writeImage(join(BUILD, "app.tar"), APP_IMAGE, layers, {
    Entrypoint: ["node", `${APP}/app/main.ts`],
    Env: ["PATH=/usr/bin"],
    User: "1000",
  });

  // Only the cluster on this machine needs a sandbox image, and installs busybox for it.
  if (existsSync("/bin/busybox")) {
    const Entrypoint = ["/busybox", "sh", "-c", "trap exit TERM INT; /busybox sleep 2147483647 & wait"];
    writeImage(
      join(BUILD, "pause.tar"),
      "localhost/pause:1",
      { pause: new Map([["/busybox", "/bin/busybox"]]) },
      { Entrypoint },
    );
  }
}
