import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { OSM_FORMAT } from "../../../shared/access-log/defaults.ts";
import { peer } from "../../peers/path.ts";
import { makeCertificates } from "../certificates.ts";
import { freePort, isListening, until } from "../processes.ts";
import type { PairOptions, StartPair } from "./pair.ts";

const TYPES = "type.googleapis.com/envoy.extensions";

export const startEnvoy: StartPair = async (sandbox, options) => {
  makeCertificates(sandbox.dir);
  const [port, meshPort] = [await freePort(), await freePort()];
  const start = (side: "client" | "server", from: number, to: number): number => {
    writeFileSync(join(sandbox.dir, `envoy-${side}.json`), JSON.stringify(configuration(side, from, to, options)));
    const flags = `-c envoy-${side}.json --concurrency 1 --disable-hot-restart -l error`;
    return sandbox.start(`envoy-${side}`, peer("envoy"), flags.split(" "));
  };
  const pids = [start("client", port, meshPort), start("server", meshPort, options.appPort)];
  await until("Envoy", async () => (await isListening(port)) && isListening(meshPort));
  return { port, pids };
};

function configuration(side: "client" | "server", from: number, to: number, options: PairOptions): unknown {
  const address = (port: number) => ({ socket_address: { address: "127.0.0.1", port_value: port } });
  const http2 = {
    "envoy.extensions.upstreams.http.v3.HttpProtocolOptions": {
      "@type": `${TYPES}.upstreams.http.v3.HttpProtocolOptions`,
      explicit_http_config: { http2_protocol_options: {} },
    },
  };
  const chain = { filters: [filter(options)], transport_socket: side === "server" ? tls("Downstream") : undefined };
  const cluster = {
    name: "next",
    load_assignment: { cluster_name: "next", endpoints: [{ lb_endpoints: [{ endpoint: { address: address(to) } }] }] },
    transport_socket: side === "client" ? tls("Upstream") : undefined,
    typed_extension_protocol_options: options.protocol === "http2" ? http2 : undefined,
  };
  return { static_resources: { listeners: [{ address: address(from), filter_chains: [chain] }], clusters: [cluster] } };
}

function filter({ protocol, accessLog }: PairOptions): unknown {
  if (protocol === "tcp") {
    const type = `${TYPES}.filters.network.tcp_proxy.v3.TcpProxy`;
    return { name: "tcp", typed_config: { "@type": type, stat_prefix: "bench", cluster: "next" } };
  }
  const log = {
    "@type": `${TYPES}.access_loggers.stream.v3.StdoutAccessLog`,
    log_format: { json_format: "json" in OSM_FORMAT && OSM_FORMAT.json },
  };
  const route = { match: { prefix: "/" }, route: { cluster: "next", timeout: "0s" } };
  return {
    name: "http",
    typed_config: {
      "@type": `${TYPES}.filters.network.http_connection_manager.v3.HttpConnectionManager`,
      stat_prefix: "bench",
      // Postern makes none, so Envoy is not charged for one.
      generate_request_id: false,
      access_log: accessLog ? [{ name: "stdout", typed_config: log }] : [],
      route_config: { virtual_hosts: [{ name: "all", domains: ["*"], routes: [route] }] },
      http_filters: [{ name: "router", typed_config: { "@type": `${TYPES}.filters.http.router.v3.Router` } }],
    },
  };
}

function tls(side: "Upstream" | "Downstream"): unknown {
  return {
    name: "tls",
    typed_config: {
      "@type": `${TYPES}.transport_sockets.tls.v3.${side}TlsContext`,
      require_client_certificate: side === "Downstream" ? true : undefined,
      common_tls_context: {
        tls_params: { tls_minimum_protocol_version: "TLSv1_3", tls_maximum_protocol_version: "TLSv1_3" },
        tls_certificates: [{ certificate_chain: { filename: "leaf.crt" }, private_key: { filename: "leaf.key" } }],
        validation_context: { trusted_ca: { filename: "ca.crt" } },
      },
    },
  };
}
