import { execFileSync } from "node:child_process";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { peer } from "../peers/path.ts";

/** Writes `ca.crt`, and `leaf.crt`, `leaf.key` and both in `leaf.pem`, for the name `bench.test`. */
export function makeCertificates(dir: string): void {
  if (existsSync(join(dir, "leaf.pem"))) return;
  const request = (name: string, more: string): void => {
    const key = `-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout ${name}.key`;
    const args = `req -x509 ${key} -out ${name}.crt -subj /CN=${name} -days 1 ${more}`.trim().split(" ");
    execFileSync(peer("openssl"), args, { cwd: dir, stdio: "pipe" });
  };
  request("ca", "");
  request("leaf", "-CA ca.crt -CAkey ca.key -addext subjectAltName=DNS:bench.test -addext basicConstraints=CA:false");
  const read = (name: string): string => readFileSync(join(dir, name), "utf8");
  writeFileSync(join(dir, "leaf.pem"), read("leaf.crt") + read("leaf.key"));
}
