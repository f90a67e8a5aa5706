// A user's program: an ACME certificate on first use, kept in a folder, and served by the engine to node:tls.
import { once } from "node:events";
import { text } from "node:stream/consumers";
import tls from "node:tls";
import { createAcmeIssuer, standaloneHttp01 } from "postern-mesh/acme";
import { DirectoryCache, OnDemandCertificates } from "postern-mesh/pki";
import { createServer } from "postern-mesh/tls/node";

const { server, httpPort, preferredChain, root, folder } = JSON.parse(process.argv[2]);
const cache = new DirectoryCache(folder);
const solvers = [standaloneHttp01({ host: "127.0.0.1", port: httpPort })];
const issuer = createAcmeIssuer({ ...server, cache, solvers, preferredChain, acceptTerms: true });
const certificates = new OnDemandCertificates({ issuer, cache, hostPolicy: ["shop.test"] });

const edge = createServer({ tls: { getCertificate: certificates.getCertificate } }, (socket) => socket.end("served"));
edge.on("tlsClientError", (error) => console.error(error));
await once(edge.listen(0, "127.0.0.1"), "listening");
console.log(
  await text(tls.connect({ host: "127.0.0.1", port: edge.address().port, servername: "shop.test", ca: root })),
);
edge.close();
await certificates.close();
