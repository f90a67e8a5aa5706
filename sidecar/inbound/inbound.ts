// An inbound connection's path: find out who calls, then serve the port's protocol under that caller's policy.
import type { ProxyConfig } from "../../shared/protocol/config.ts";
import { helloOf } from "../detect/first-bytes.ts";
import { Peek } from "../detect/peek.ts";
import { serve } from "../detect/serve.ts";
import type { Downstream } from "../exchange/downstream.ts";
import { Refusal } from "../exchange/refusal.ts";
import { IGNORE } from "../net/channel.ts";
import { TrafficRecorder } from "../policy/traffic.ts";
import type { Dialer } from "../upstream/cluster.ts";
import { causeOf } from "../upstream/link.ts";
import { type Port, Ports } from "./ports.ts";
import { type CallerKind, InboundRouter } from "./router.ts";

/** A sidecar speaks at once. During onboarding, a caller silent for this long is waiting for the app's greeting. */
const SIDECAR_SILENCE_MS = 500;

export class Inbound {
  readonly traffic = new TrafficRecorder();
  readonly #dialer: Dialer;
  readonly #ports: Ports;
  #handshakes = 0;

  constructor(dialer: Dialer) {
    this.#dialer = dialer;
    this.#ports = new Ports(dialer);
  }

  /** Returns whether open connections must be checked again. */
  configure(config: ProxyConfig): boolean {
    return this.#ports.configure(config);
  }

  accept(downstream: Downstream, targetPort: number): void {
    const port = this.#ports.current.get(targetPort);
    if (port?.ingress || port?.spec.access.allowPlaintext) this.#sort(downstream, port);
    else this.#handshake(downstream, targetPort, "mesh", true);
  }

  /** Tells sidecars from the outsiders that this port may admit. */
  #sort(downstream: Downstream, { spec, ingress }: Port): void {
    const { targetPort, access } = spec;
    const { handshakeTimeoutMs } = downstream.path.limits;
    new Peek(downstream.channel, {
      judge: helloOf,
      silenceMs: access.allowPlaintext ? SIDECAR_SILENCE_MS : handshakeTimeoutMs,
      stallMs: handshakeTimeoutMs,
      done: (hello) => {
        if (hello?.alpn.includes("osm")) this.#handshake(downstream, targetPort, "mesh", true);
        else if (hello && spec.ingress?.protocol === "https") {
          this.#handshake(downstream, targetPort, "ingress-tls", ingress?.needsCertificate ?? true);
        } else this.#admit(downstream, targetPort, "plaintext");
      },
    });
  }

  #handshake(downstream: Downstream, targetPort: number, kind: CallerKind, needsCertificate: boolean): void {
    const { identity, observer } = this.#dialer;
    const { channel } = downstream;
    const { maxPendingHandshakes, handshakeTimeoutMs } = downstream.path.limits;
    if (!identity.ready) {
      return downstream.refuse(new Refusal("not_ready", "this sidecar has no valid certificate; check the controller"));
    }
    if (this.#handshakes >= maxPendingHandshakes) {
      const limit = `${maxPendingHandshakes} handshakes are under way, which is sidecar.limits.maxPendingHandshakes`;
      return downstream.refuse(new Refusal("too_many_connections", limit));
    }
    this.#handshakes++;
    const over = (group: string | undefined, result: string): void => {
      clearTimeout(timer);
      this.#handshakes--;
      observer.handshake("inbound", group, result);
    };
    const timer = setTimeout(() => {
      over(undefined, "timeout");
      downstream.refuse(new Refusal("handshake_timeout", `no TLS handshake within ${handshakeTimeoutMs} ms`));
    }, handshakeTimeoutMs);
    channel.sink = {
      ...IGNORE,
      onEnd: () => channel.abort(new Error("the caller closed the connection in the handshake")),
      onClose(error) {
        over(undefined, causeOf(error));
        // A connection that never sent a byte is a port check, not a refused caller.
        if (channel.socket.bytesRead > 0) downstream.report(handshakeRefusal(error));
      },
    };
    const clientCertificate = needsCertificate ? "require" : "none";
    channel.startTls(
      (callbacks) => identity.accept({ clientCertificate }, callbacks),
      () => {
        const { group, resumed, serverName } = channel.tls!.state!;
        over(group, resumed ? "resumed" : "full");
        channel.sink = IGNORE;
        downstream.session = identity.sessionOf(channel.tls!);
        downstream.serverName = serverName;
        const standing = identity.standing(downstream.session);
        if (standing.verdict === "cut") return downstream.refuse(new Refusal("peer_revoked", standing.reason));
        if (standing.verdict === "retire") downstream.retire();
        this.#admit(downstream, targetPort, kind);
      },
    );
  }

  #admit(downstream: Downstream, targetPort: number, kind: CallerKind): void {
    const port = this.#ports.current.get(targetPort);
    const limited = port?.limiter?.takeConnection(performance.now());
    if (limited) return downstream.refuse(new Refusal("rate_limited", limited.message));
    downstream.router = new InboundRouter(this.#ports, this.traffic, downstream, targetPort, kind);
    serve(downstream, port?.spec.protocol ?? "auto");
  }
}

function handshakeRefusal(error: Error | undefined): Refusal {
  if (error instanceof Refusal) return error;
  const cause = causeOf(error);
  if (cause === "not_tls") {
    const fix = "add the caller to the mesh, admit it with an IngressBackend, or turn on onboarding";
    return new Refusal("plaintext_refused", `the caller sent plaintext, not mutual TLS; ${fix}`);
  }
  const code = cause === "revoked" ? "peer_revoked" : "handshake_failed";
  return new Refusal(code, `${cause}: ${error?.message ?? "the caller closed the connection"}`);
}
