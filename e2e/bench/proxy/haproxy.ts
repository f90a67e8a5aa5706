import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { peer } from "../../peers/path.ts";
import { makeCertificates } from "../certificates.ts";
import { freePort, isListening, until } from "../processes.ts";
import type { StartPair } from "./pair.ts";

const TLS = "ssl crt leaf.pem ca-file ca.crt verify required ssl-min-ver TLSv1.3 ciphersuites TLS_AES_128_GCM_SHA256";

/** It writes no access log in any scenario. */
export const startHaproxy: StartPair = async (sandbox, { protocol, appPort }) => {
  makeCertificates(sandbox.dir);
  const [port, meshPort] = [await freePort(), await freePort()];
  const version = protocol === "http2" ? "proto h2" : "";
  const start = (side: string, bind: string, server: string): number => {
    const lines = [
      "global\n nbthread 1\n maxconn 2000",
      `listen bench\n mode ${protocol === "tcp" ? "tcp" : "http\n http-reuse always"}`,
      " timeout connect 5s\n timeout client 60s\n timeout server 60s",
      ` bind 127.0.0.1:${bind} ${version}\n server next 127.0.0.1:${server} ${version}\n`,
    ];
    writeFileSync(join(sandbox.dir, `haproxy-${side}.cfg`), lines.join("\n"));
    return sandbox.start(`haproxy-${side}`, peer("haproxy"), ["-db", "-f", `haproxy-${side}.cfg`]);
  };
  const pids = [start("client", `${port}`, `${meshPort} ${TLS}`), start("server", `${meshPort} ${TLS}`, `${appPort}`)];
  await until("HAProxy", async () => (await isListening(port)) && isListening(meshPort));
  return { port, pids };
};
