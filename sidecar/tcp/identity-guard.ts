// Lenient servers take for HTTP what we carry as opaque bytes: a request line sent slowly, one with an odd version, or
// what follows a CONNECT that they only seemed to accept. A caller must not be able to claim an identity that way.
import { Refusal } from "../exchange/refusal.ts";
import type { Channel } from "../net/channel.ts";

/** The header itself, or the start of HTTP/2, whose compression would hide it. */
const CLAIM = /\nx[-_]forwarded[-_]client[-_]cert|PRI \* HTTP\/2/i;
/** Longer than either, so that no split hides one. */
const OVERLAP = 32;
/** A method and a space, or as much of that as has come. */
const COULD_BE_A_REQUEST = /^[\x21-\x7e]*([ \t]|$)/;

/** Watches what a caller sends, unless its first bytes show that no server could take it for HTTP. */
export function guardIdentity(channel: Channel): void {
  const inner = channel.sink;
  let beginning = "";
  let carried = "";
  channel.sink = {
    onData(buffer, start, end) {
      const text = buffer.toString("latin1", start, end);
      if (beginning.length < OVERLAP) beginning = (beginning + text).trimStart().slice(0, OVERLAP);
      if (!COULD_BE_A_REQUEST.test(beginning)) channel.sink = inner;
      else if (CLAIM.test(carried + text)) {
        const reason = "opaque bytes that could pass for an HTTP request claim an identity";
        return channel.abort(new Refusal("bad_request", `${reason}; give the port appProtocol: http or tcp`));
      }
      carried = (carried + text).slice(-OVERLAP);
      inner.onData(buffer, start, end);
    },
    onEnd: () => inner.onEnd(),
    onDrain: () => inner.onDrain(),
    onClose: (error) => inner.onClose(error),
  };
}
