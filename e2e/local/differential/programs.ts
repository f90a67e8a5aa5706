// Node's own HTTP/1 client and server, fetch, and ws.
import { once } from "node:events";
import { Agent, createServer, type IncomingMessage, type RequestListener, request, type Server } from "node:http";
import { buffer } from "node:stream/consumers";
import { gzipSync } from "node:zlib";
import { WebSocket, WebSocketServer } from "ws";
import { brief } from "./dialogue.ts";
import { pattern, type Scenarios, type Stage } from "./scenario.ts";

function serveHttp(stage: Stage, listener?: RequestListener): Server {
  const server = createServer(listener);
  stage.serve((socket) => server.emit("connection", socket));
  return server;
}

async function openWebSocket(stage: Stage, perMessageDeflate: boolean) {
  const server = new WebSocketServer({ server: serveHttp(stage), perMessageDeflate });
  const client = new WebSocket(`ws://127.0.0.1:${stage.port}/chat?room=1`, ["v2", "v1"]);
  stage.afterwards(() => client.terminate());
  const [[app]] = await Promise.all([once(server, "connection"), once(client, "open")]);
  return { client, app: app as WebSocket };
}

async function passMessages(from: WebSocket, to: WebSocket): Promise<unknown[]> {
  const seen: unknown[] = [];
  for (const parts of [["héllo"], [""], [pattern(300_000)], ["in ", "three ", "parts"]]) {
    for (const [n, part] of parts.entries()) from.send(part, { fin: n === parts.length - 1 });
    const [data, binary] = await once(to, "message");
    seen.push(brief(data), binary);
  }
  from.ping("there?");
  return [...seen, String((await once(from, "pong"))[0])];
}

async function chat(stage: Stage, compressed: boolean, closer: "client" | "app") {
  const ends = await openWebSocket(stage, compressed);
  const { client, app } = ends;
  const messages = [await passMessages(app, client), await passMessages(client, app)];
  ends[closer].close(4321, "done here");
  const closes = await Promise.all([once(client, "close"), once(app, "close")]);
  return { protocol: client.protocol, extensions: client.extensions, messages, closes: closes.map(String) };
}

export const programs: Scenarios = {
  "a WebSocket carries frames both ways, and the client's close code": (stage) => chat(stage, false, "client"),
  "a compressed WebSocket carries frames both ways, and the app's close code": (stage) => chat(stage, true, "app"),
  "a WebSocket whose app dies closes abnormally": async (stage) => {
    const { client, app } = await openWebSocket(stage, false);
    app.terminate();
    return String(await once(client, "close"));
  },

  "fetch follows a redirect with its body, and reads gzip": async (stage) => {
    serveHttp(stage, async (req, res) => {
      const body = await buffer(req);
      if (req.url === "/old") res.writeHead(307, { location: "/new" }).end();
      else res.writeHead(200, { "content-encoding": "gzip" }).end(gzipSync(body));
    });
    const options = { method: "POST", body: new Blob([pattern(200_000)]), headers: { connection: "close" } };
    const answer = await fetch(`http://127.0.0.1:${stage.port}/old`, options);
    return [answer.status, answer.redirected, brief(Buffer.from(await answer.arrayBuffer()))];
  },

  "80 requests over 8 kept connections each get their own answer": async (stage) => {
    serveHttp(stage, (req, res) => req.pipe(res.setHeader("X-Url", req.url!)));
    const agent = new Agent({ keepAlive: true, maxSockets: 8 });
    stage.afterwards(() => agent.destroy());
    const call = async (n: number) => {
      const sent = request({ host: "127.0.0.1", port: stage.port, path: `/${n}`, method: "POST", agent });
      const answer: IncomingMessage = (await once(sent.end(pattern(n * n)), "response"))[0];
      return [answer.statusCode, answer.headers["x-url"], brief(await buffer(answer))];
    };
    return Promise.all(Array.from({ length: 80 }, (_, n) => call(n)));
  },
};
