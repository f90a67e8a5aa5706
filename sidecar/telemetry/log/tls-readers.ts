// Operators that read a TLS connection or its certificates.
import { createHash } from "node:crypto";
import { timeFormatter } from "../../../shared/access-log/time.ts";
import type { Certificate } from "../../../shared/pki/certificate.ts";
import { toPem } from "../../../shared/pki/pem.ts";
import type { ConnectionState } from "../../../shared/tls/types.ts";
import type { Exchange } from "../../exchange/exchange.ts";
import { isInbound, missing, prefixed, type Reader, type ReaderFactory } from "./reader.ts";

type Side = (exchange: Exchange) => ConnectionState | undefined;

const downstream: Side = (exchange) => exchange.downstream.channel.tls?.state;
const upstream: Side = (exchange) => exchange.upstream?.channel.tls?.state;

/** Works a value out once for each certificate, rather than for each request. */
function ofPeer(side: Side, describe: (leaf: Certificate) => string | undefined): Reader {
  const known = new WeakMap<Certificate, string | undefined>();
  return (exchange) => {
    const leaf = side(exchange)?.peer?.leaf;
    if (!leaf) return undefined;
    if (!known.has(leaf)) known.set(leaf, describe(leaf));
    return known.get(leaf);
  };
}

const spiffeId = ({ uris }: Certificate): string | undefined => uris.find((uri) => uri.startsWith("spiffe://"));

function fingerprint(hash: string): ReaderFactory {
  return () => ofPeer(downstream, ({ der }) => createHash(hash).update(der).digest("hex"));
}

function ofSide<Prefix extends string>(prefix: Prefix, side: Side): Record<`${Prefix}_${SideOperator}`, ReaderFactory> {
  const readers: Record<SideOperator, ReaderFactory> = {
    PEER_SUBJECT: () => ofPeer(side, ({ subject }) => subject.text),
    PEER_ISSUER: () => ofPeer(side, ({ issuer }) => issuer.text),
    PEER_CERT: () => ofPeer(side, ({ der }) => encodeURIComponent(toPem("CERTIFICATE", der))),
    PEER_CERT_V_START: (pattern) => ofPeer(side, ({ notBefore }) => timeFormatter(pattern)(notBefore)),
    PEER_CERT_V_END: (pattern) => ofPeer(side, ({ notAfter }) => timeFormatter(pattern)(notAfter)),
    TLS_VERSION: () => (exchange) => side(exchange) && "TLSv1.3",
    TLS_CIPHER: () => (exchange) => side(exchange)?.suite,
    // TLS 1.3 has tickets instead.
    TLS_SESSION_ID: () => missing,
  };
  return prefixed(prefix, readers);
}

type SideOperator =
  | `PEER_${"SUBJECT" | "ISSUER" | "CERT" | "CERT_V_START" | "CERT_V_END"}`
  | `TLS_${"VERSION" | "CIPHER" | "SESSION_ID"}`;

export const TLS_READERS = {
  ...ofSide("DOWNSTREAM", downstream),
  ...ofSide("UPSTREAM", upstream),
  REQUESTED_SERVER_NAME: () => (exchange) => exchange.downstream.serverName,
  DOWNSTREAM_LOCAL_URI_SAN: (_, context) => (exchange) => downstream(exchange) && context.ownCertificate(exchange)?.id,
  DOWNSTREAM_LOCAL_SUBJECT: (_, context) => (exchange) => {
    const state = downstream(exchange);
    return state && (state.localCertificate?.subject.text ?? context.ownCertificate(exchange)?.subject);
  },
  DOWNSTREAM_PEER_URI_SAN: () => ofPeer(downstream, ({ uris }) => uris.join(",") || undefined),
  DOWNSTREAM_PEER_SERIAL: () => ofPeer(downstream, ({ serial }) => serial),
  DOWNSTREAM_PEER_FINGERPRINT_256: fingerprint("sha256"),
  DOWNSTREAM_PEER_FINGERPRINT_1: fingerprint("sha1"),
  TLS_KEY_EXCHANGE_GROUP: () => (exchange) => (downstream(exchange) ?? upstream(exchange))?.group,
  SOURCE_SPIFFE_ID(_, context) {
    const caller = ofPeer(downstream, spiffeId);
    return (exchange) => (isInbound(exchange) ? caller(exchange) : context.ownCertificate(exchange)?.id);
  },
  DESTINATION_SPIFFE_ID(_, context) {
    const server = ofPeer(upstream, spiffeId);
    return (exchange) => (isInbound(exchange) ? context.ownCertificate(exchange)?.id : server(exchange));
  },
} satisfies Record<string, ReaderFactory>;
