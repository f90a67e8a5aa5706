// Run in a network namespace of its own: redirects two ports to one listener, and prints what the addon finds.
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { networkInterfaces } from "node:os";
import { originalDestination } from "../../../shared/crypto/addon.ts";
import { peer } from "../../peers/path.ts";

if (Object.keys(networkInterfaces()).length > 0) throw new Error("this must run in a new network namespace");
execFileSync(peer("ip"), ["link", "set", "lo", "up"]);
for (const program of ["iptables", "ip6tables"]) {
  execFileSync(peer(program), "-t nat -A OUTPUT -p tcp --dport 80:81 -j REDIRECT --to-ports 15001".split(" "));
}

const found: unknown[] = [];
for (const [listener, host, port] of [
  ["0.0.0.0", "127.0.0.9", 80],
  ["::", "127.0.0.9", 81],
  ["::", "::1", 80],
] as const) {
  const server = createServer().listen(15001, listener);
  await once(server, "listening");
  const client = connect(port, host);
  const [socket] = await once(server, "connection");
  found.push(originalDestination(socket._handle.fd));
  for (const open of [socket, client]) open.destroy();
  await once(server.close(), "close");
}
console.log(JSON.stringify(found));
