// Hands an admitted connection to the code for its protocol.
import type { PortProtocol } from "../../shared/protocol/config.ts";
import type { Downstream } from "../exchange/downstream.ts";
import { Refusal } from "../exchange/refusal.ts";
import { Http1Server } from "../http1/server.ts";
import { serveHttp2 } from "../http2/serve.ts";
import { guardIdentity } from "../tcp/identity-guard.ts";
import { serveTcp } from "../tcp/tunnel.ts";
import { DialAhead } from "./dial-ahead.ts";
import { isHttp2, type Protocol, protocolOf } from "./first-bytes.ts";
import { Peek } from "./peek.ts";

/** How long bytes that could begin a request line are held, in case they are all that the client will send. */
const UNDECIDED_MS = 100;
/** How long a client that cannot be served is given to show that it speaks HTTP, and can be told why. */
const REFUSAL_WAIT_MS = 1000;

export function serve(downstream: Downstream, protocol: PortProtocol): void {
  if (protocol === "tcp") serveTcp(downstream);
  else if (protocol === "http") serveHttp(downstream);
  else serveUndeclared(downstream);
}

function serveHttp(downstream: Downstream): void {
  const { headTimeoutMs } = downstream.path.limits;
  new Peek(downstream.channel, {
    judge: (bytes) => isHttp2(bytes.toString("latin1", 0, 24)),
    silenceMs: undefined,
    stallMs: headTimeoutMs,
    done(http2, bytes) {
      if (http2 !== undefined) return start(downstream, http2 ? "http2" : "http1");
      if (bytes.length === 0) return downstream.channel.close();
      downstream.refuse(new Refusal("head_timeout", `no whole request came within ${headTimeoutMs} ms`));
    },
  });
}

/** Whoever speaks first decides, so neither a server's greeting nor a client's request waits for a timer. */
function serveUndeclared(downstream: Downstream): void {
  const { router, channel, direction } = downstream;
  const { headTimeoutMs } = downstream.path.limits;
  const cluster = router.opaqueCluster();
  const expectsHttp = router.inspectsRequests || cluster?.speaksHttp;
  const ahead = cluster && new DialAhead(downstream, cluster, REFUSAL_WAIT_MS, () => peek.giveUp());
  const peek = new Peek(channel, {
    judge: (bytes) => protocolOf(bytes.toString("latin1")),
    silenceMs: cluster ? undefined : router.inspectsRequests ? headTimeoutMs : REFUSAL_WAIT_MS,
    stallMs: expectsHttp ? headTimeoutMs : UNDECIDED_MS,
    lost: () => ahead?.cancel(),
    done(found, bytes, ended) {
      const protocol = found ?? (expectsHttp && bytes.length > 0 && !ended ? "http1" : "opaque");
      const guarded = direction === "inbound" && !ahead?.serverSpoke;
      const proceed = (): void => start(downstream, protocol, guarded ? () => guardIdentity(channel) : undefined);
      if (ahead) ahead.settle(proceed);
      else proceed();
    },
  });
}

function start(downstream: Downstream, protocol: Protocol, onTunnelOpen?: () => void): void {
  if (protocol === "opaque") return serveTcp(downstream, onTunnelOpen);
  if (protocol === "http2") serveHttp2(downstream);
  else new Http1Server(downstream);
  downstream.channel.resume();
}
