// The few changes that a head undergoes. With none to make, it is forwarded as the very text that came.
import type { Downstream } from "../exchange/downstream.ts";
import { OWN_UPGRADE_SETTINGS, offeredSettings } from "../http2/upgrade.ts";
import type { Link } from "../upstream/link.ts";
import { CLIENT_CERT, type RequestHead, type ResponseHead } from "./heads.ts";
import { HOP, HOP_OFFER } from "./hop.ts";

const NONE: readonly string[] = [];

/** After an upgrade to h2c the connection carries more requests, inside frames that a tunnel does not read. */
export function hidesRequests(request: RequestHead): boolean {
  return request.upgrade !== undefined && /(^|[\s,])h2/i.test(request.upgrade);
}

/** A client that wants no second request need not cost the app a connection each: that is between it and its sidecar. */
export function sparesConnection(request: RequestHead, link: Link): boolean {
  return request.onlyCloses && link.endpoint.cluster.isApp;
}

export function forwardedRequest(request: RequestHead, { direction, router }: Downstream, link: Link): string {
  let dropped = request.hop === undefined ? NONE : [HOP];
  let lines = link.session && link.requests === 1 ? HOP_OFFER : "";
  if (direction === "inbound") {
    if (sparesConnection(request, link)) dropped = [...dropped, "connection"];
    if (request.mayClaimIdentity) dropped = [...dropped, CLIENT_CERT];
    if (router.clientCert !== undefined) lines += `${CLIENT_CERT}: ${router.clientCert}\r\n`;
  }
  if (hidesRequests(request) && (direction === "inbound" || router.inspectsRequests)) {
    dropped = [...dropped, "http2-settings"];
    // Without the offer the app answers in HTTP/1, as a server that does not know h2c would.
    if (direction === "inbound" && offeredSettings(request)) lines += OWN_UPGRADE_SETTINGS;
    else dropped = [...dropped, "upgrade"];
  }
  // Sent on in the one form that every server reads alike.
  if (!request.text.endsWith("\r\n")) return request.rewritten(dropped, lines).replaceAll(/\r?\n/g, "\r\n");
  return dropped === NONE && lines === "" ? request.text : request.rewritten(dropped, lines);
}

/** `lines` are about the connection, and replace what the head said of it when they are a `connection` header. */
export function forwardedResponse(response: ResponseHead, lines: string): string {
  if (lines === "" && response.hop === undefined && !response.hasOverriddenLength) return response.text;
  const dropped = [HOP];
  if (response.hasOverriddenLength) dropped.push("content-length");
  if (lines.startsWith("connection:")) dropped.push("connection", "keep-alive");
  return response.rewritten(dropped, lines);
}
