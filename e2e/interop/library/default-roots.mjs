// A user's program that gives no `ca`.
import { once } from "node:events";
import { text } from "node:stream/consumers";
import { connect, createServer } from "postern-mesh/tls/node";

const server = createServer(JSON.parse(process.argv[2]), (socket) => socket.end("trusted"));
await once(server.listen(0, "127.0.0.1"), "listening");
console.log(await text(connect(server.address().port, "127.0.0.1")));
server.close();
