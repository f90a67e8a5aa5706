// A user's program. It is compiled against the installed package's types, then run on the user's own Node.
import { once } from "node:events";
import type { AddressInfo } from "node:net";
import * as acme from "postern-mesh/acme";
import * as pki from "postern-mesh/pki";
import * as engine from "postern-mesh/tls";
import { connect, createServer } from "postern-mesh/tls/node";

const DAY_MS = 86_400_000;

const root = await pki.createRoot();
const key = await pki.generateKey();
const csr = pki.createCsr(key, { dnsNames: ["shop.test"] });
const chain: engine.Certificate[] = await pki.createTresorIssuer(root).issue({ csr, lifetimeMs: DAY_MS });
const files = { ca: pki.certificatesToPem(root.chain), cert: pki.certificatesToPem(chain), key: pki.privateKeyToPem(key) };

const server = createServer({ ...files, requestCert: true }, (socket) => socket.end("hello"));
await once(server.listen(0, "127.0.0.1"), "listening");
const { port } = server.address() as AddressInfo;
const client = connect({ ...files, host: "127.0.0.1", port, servername: "shop.test" });
await once(client, "secureConnect");
const group = client.state?.group;
const heard = (await client.toArray()).join("");
server.close();

const refusal: engine.TlsError = new engine.TlsError("rejected", "no");
console.log(heard, group, refusal.alert, typeof acme.AcmeClient);
