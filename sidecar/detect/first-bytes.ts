// What a client's first bytes say of its protocol.
import { parseClientHello } from "../../shared/tls/messages/client-hello.ts";

export type Protocol = "http1" | "http2" | "opaque";

const HTTP2_PREFACE = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const TLS_HANDSHAKE = 0x16;
const CLIENT_HELLO = 1;

/** Wider than HTTP's grammar: whatever a lenient server might take for a request must face the strict parser. */
const REQUEST_LINE = /^[\x21-\x7e]+[ \t].*[ \t]HTTP\/\d[\d. \t\r]*$/is;
/** Narrower, because a protocol whose first message looks like this is kept waiting. */
const START_OF_REQUEST_LINE = /^(?:[A-Z_-]{0,24}|[A-Z_-]{1,24} [\x21-\x7e\x80-\xff]*(?: (?:H[HTP/\d.]{0,7}\r?)?)?)$/;

/** Undefined while the bytes so far could still become either. */
export function isHttp2(text: string): boolean | undefined {
  if (text.length >= HTTP2_PREFACE.length) return text.startsWith(HTTP2_PREFACE);
  return HTTP2_PREFACE.startsWith(text) ? undefined : false;
}

/** Whether a server's first bytes are the header of a SETTINGS frame. */
export function isHttp2Settings(bytes: Buffer): boolean {
  return (
    bytes.length >= 9 && bytes.readUInt16BE(0) === 0 && bytes[2]! % 6 === 0 && bytes.readUIntBE(3, 6) === 4 * 2 ** 40
  );
}

/** Undefined while more bytes are needed. */
export function protocolOf(text: string): Protocol | undefined {
  const http2 = isHttp2(text);
  if (http2 !== false) return http2 && "http2";
  const line = text.replace(/^[\r\n]+/, "");
  const lineEnd = line.indexOf("\n");
  if (lineEnd >= 0) return REQUEST_LINE.test(line.slice(0, lineEnd)) ? "http1" : "opaque";
  return line !== "" && START_OF_REQUEST_LINE.test(line) ? undefined : "opaque";
}

export interface Hello {
  serverName: string | undefined;
  alpn: string[];
}

/** A ClientHello's names, null if the bytes are something else, and undefined while more are needed. */
export function helloOf(bytes: Buffer): Hello | null | undefined {
  let message: Buffer = Buffer.alloc(0);
  for (let at = 0; message.length < 4 || message.length < 4 + message.readUIntBE(1, 3); ) {
    if (at < bytes.length && bytes[at] !== TLS_HANDSHAKE) return null;
    if (at + 5 > bytes.length) return undefined;
    const end = at + 5 + bytes.readUInt16BE(at + 3);
    if (end === at + 5) return null;
    if (end > bytes.length) return undefined;
    message = Buffer.concat([message, bytes.subarray(at + 5, end)]);
    at = end;
  }
  if (message[0] !== CLIENT_HELLO) return null;
  try {
    const { serverName, alpn } = parseClientHello(message);
    return { serverName, alpn: [...alpn] };
  } catch {
    return null;
  }
}
