// A request line sent slowly enough is taken for opaque bytes. Let through, its headers could claim any identity.
import { Refusal } from "../exchange/refusal.ts";
import type { Channel } from "../net/channel.ts";
import { isRequestLine } from "./first-bytes.ts";

/** A request line shows in its two ends, so its middle need not be kept. */
const KEPT = 64;

/** Cuts the connection if its first line turns out to be a request line after all. */
export function guardFirstLine(channel: Channel): void {
  const inner = channel.sink;
  let line = "";
  channel.sink = {
    onData(buffer, start, end) {
      line = (line + buffer.toString("latin1", start, end)).trimStart();
      const lineEnd = line.indexOf("\n");
      if (lineEnd >= 0 && isRequestLine(line.slice(0, lineEnd))) {
        const fix = "give the port appProtocol: http, or tcp if it is not HTTP";
        return channel.abort(new Refusal("bad_request", `what began as opaque bytes became an HTTP request; ${fix}`));
      }
      if (lineEnd >= 0 || /^[^\x21-\x7e]/.test(line)) channel.sink = inner;
      else if (line.length > 2 * KEPT) line = `${line.slice(0, KEPT)} ${line.slice(-KEPT)}`;
      inner.onData(buffer, start, end);
    },
    onEnd: () => inner.onEnd(),
    onDrain: () => inner.onDrain(),
    onClose: (error) => inner.onClose(error),
  };
}
