// Certificate and CertificateRequest (RFC 8446 §4.4.2, §4.3.2).
import { violation } from "../errors.ts";
import { Extension, MessageType } from "../registry.ts";
import type { CertificateRequestInfo, CertifiedKey } from "../types.ts";
import {
  checkExtensions,
  type Extensions,
  extension,
  readAuthorities,
  readExtension,
  readExtensions,
} from "./extensions.ts";
import { codeList, message, type Reader, readBody, vector, type Wire } from "./wire.ts";

/** The only kind of status there is. */
export const OCSP = 1;

/** The extensions of the message that a Certificate answers. */
export type Asked = Pick<Extensions, "has">;

export interface PresentedChain {
  chain: readonly Uint8Array[];
  ocspStaple: Uint8Array | undefined;
  scts: readonly Uint8Array[];
}

export function encodeCertificate(certified: CertifiedKey | undefined, asked: Asked): Uint8Array {
  const { chain = [], ocspStaple, scts } = certified ?? {};
  const leafExtensions: Wire[] = [];
  if (ocspStaple?.length && asked.has(Extension.status_request)) {
    leafExtensions.push(extension(Extension.status_request, OCSP, vector(3, ocspStaple)));
  }
  if (scts?.length && asked.has(Extension.signed_certificate_timestamp)) {
    leafExtensions.push(extension(Extension.signed_certificate_timestamp, opaqueList(scts)));
  }
  const entries = chain.map(({ der }, index) => [vector(3, der), vector(2, index === 0 ? leafExtensions : [])]);
  return message(MessageType.Certificate, vector(1), vector(3, entries));
}

export function parseCertificateMessage(raw: Uint8Array, asked: Asked): PresentedChain {
  const entries = readBody(raw, "Certificate", (body) => {
    readEmptyContext(body);
    return body.list(3, 0, (entry) => ({ der: entry.vector(3, 1), extensions: readExtensions(entry) }));
  });
  for (const { extensions } of entries) checkExtensions(extensions, "Certificate", asked);
  const ofLeaf = entries[0]?.extensions ?? new Map();
  // These outlive the handshake, so they are copied out of its buffer.
  const readScts = (data: Reader): Uint8Array[] => data.list(2, 1, (sct) => new Uint8Array(sct.vector(2, 1)));
  return {
    chain: entries.map(({ der }) => der),
    ocspStaple: readExtension(ofLeaf, "status_request", (data) => {
      if (data.uint(1) !== OCSP) throw violation("illegal_parameter", "the certificate's status is not OCSP");
      return new Uint8Array(data.vector(3, 1));
    }),
    scts: readExtension(ofLeaf, "signed_certificate_timestamp", readScts) ?? [],
  };
}

/** What our CertificateRequest invites. */
export const ASKED_OF_CLIENTS: ReadonlySet<number> = new Set([
  Extension.status_request,
  Extension.signed_certificate_timestamp,
]);

export function encodeCertificateRequest({ signatureSchemes, acceptableCas }: CertificateRequestInfo): Uint8Array {
  const extensions = [
    [...ASKED_OF_CLIENTS].map((type) => extension(type)),
    extension(Extension.signature_algorithms, codeList(2, signatureSchemes)),
    acceptableCas.length > 0 ? extension(Extension.certificate_authorities, opaqueList(acceptableCas)) : [],
  ];
  return message(MessageType.CertificateRequest, vector(1), vector(2, extensions));
}

export interface CertificateRequest extends CertificateRequestInfo {
  extensions: Extensions;
}

export function parseCertificateRequest(raw: Uint8Array): CertificateRequest {
  const extensions = readBody(raw, "CertificateRequest", (body) => {
    readEmptyContext(body);
    return readExtensions(body);
  });
  checkExtensions(extensions, "CertificateRequest");
  const signatureSchemes = readExtension(extensions, "signature_algorithms", (data) => data.codes(2));
  if (!signatureSchemes) throw violation("missing_extension", "the CertificateRequest lacks signature_algorithms");
  return { signatureSchemes, acceptableCas: readAuthorities(extensions), extensions };
}

function opaqueList(items: readonly Uint8Array[]): Wire {
  return vector(2, ...items.map((item) => vector(2, item)));
}

/** A context belongs to authentication after the handshake, which we never offer. */
function readEmptyContext(body: Reader): void {
  if (body.vector(1).length > 0) throw violation("illegal_parameter", "certificate_request_context is not empty");
}
