// The HTTP/1.1 upgrade to h2c (RFC 7540 §3.2). The receiving sidecar follows it on both sides, so that the requests
// which come after it face policy like any other.
import type { RequestHeaders } from "../exchange/exchange.ts";
import { parseSettings, type Settings } from "./frames.ts";

/** The app answers under these at once, so they must be ours and not the client's. They say ENABLE_PUSH = 0. */
export const OWN_UPGRADE_SETTINGS = "http2-settings: AAIAAAAA\r\n";

const WHOLE_SETTINGS = /^(?:[\w-]{8})*$/;

/** The client's settings, if the request is a well-formed offer of h2c and of nothing else. */
export function offeredSettings(request: RequestHeaders): Settings | undefined {
  const encoded = request.header("http2-settings");
  if (request.header("upgrade")?.toLowerCase() !== "h2c") return undefined;
  if (encoded === undefined || !WHOLE_SETTINGS.test(encoded)) return undefined;
  const bytes = Buffer.from(encoded, "base64url");
  return parseSettings(bytes, 0, bytes.length);
}
