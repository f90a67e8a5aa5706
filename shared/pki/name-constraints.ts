// RFC 5280 §4.2.1.10: the names that a CA may certify.

import { type Certificate, describeCertificate } from "./certificate.ts";
import { DerError } from "./der.ts";
import { parseName } from "./distinguished-name.ts";
import { PkiError, quote } from "./errors.ts";
import { NameForm } from "./extensions.ts";
import { formatIp } from "./ip.ts";
import { fromLatin1, toLatin1 } from "./latin1.ts";
import { Oid } from "./oids.ts";

interface Name {
  tag: number;
  content: Uint8Array;
}

/** Names times constraints; both come from the peer. */
const MAX_COMPARISONS = 65_536;
/** Each comparison reads both of its sides, and either can be most of a certificate. */
const MAX_BYTES_COMPARED = 4 * 1024 * 1024;

export function checkNameConstraints(ca: Certificate, certificate: Certificate): void {
  if (!ca.nameConstraints) return;
  const { permitted, excluded } = ca.nameConstraints;
  const names = namesOf(certificate);
  const refuse = (why: string): never => {
    throw new PkiError("NAME_CONSTRAINT_VIOLATED", `the name constraints of CA ${describeCertificate(ca)} ${why}`);
  };
  const constraints = [...permitted, ...excluded];
  const bytes = names.length * sizeOf(constraints) + constraints.length * sizeOf(names);
  if (names.length * constraints.length > MAX_COMPARISONS || bytes > MAX_BYTES_COMPARED)
    refuse("are too many to check");

  for (const name of names) {
    const sameForm = ({ tag }: Name): boolean => tag === name.tag;
    const allowed = permitted.filter(sameForm);
    // A name that cannot be compared counts as outside what is permitted, and as inside what is excluded.
    if (allowed.length > 0 && !allowed.some(({ content }) => within(name, content) === true)) {
      refuse(`do not permit ${show(name)}`);
    }
    const hits = ({ content }: Name): boolean => within(name, content) !== false || wildcardReaches(name, content);
    if (excluded.filter(sameForm).some(hits)) refuse(`exclude ${show(name)}`);
  }
}

function namesOf({ altNames, subject }: Certificate): Name[] {
  const emails = subject.attributes.filter(({ oid }) => oid === Oid.emailAddress);
  return [
    ...altNames,
    ...emails.map(({ value }) => ({ tag: NameForm.email, content: fromLatin1(value) })),
    ...(subject.attributes.length > 0 ? [{ tag: NameForm.directory, content: subject.der }] : []),
  ];
}

const sizeOf = (names: readonly Name[]): number => names.reduce((sum, { content }) => sum + content.length, 0);
const lower = (bytes: Uint8Array): string => toLatin1(bytes).toLowerCase();
const hostOf = (bytes: Uint8Array): string => lower(bytes).replace(/\.$/, "");

/** Undefined when the two cannot be compared. */
function within({ tag, content }: Name, base: Uint8Array): boolean | undefined {
  switch (tag) {
    case NameForm.dns: {
      const [name, domain] = [hostOf(content), hostOf(base)];
      return domain === "" || hostWithin(name, domain) || name.endsWith(`.${domain}`);
    }
    case NameForm.uri: {
      const host = /^[a-z][a-z\d+.-]*:\/\/([a-z\d._-]+?)\.?(?::\d*)?(?:[/?#]|$)/.exec(lower(content))?.[1];
      return host === undefined ? undefined : hostWithin(host, hostOf(base));
    }
    case NameForm.email: {
      const [address, rule] = [lower(content), lower(base)];
      if (!address.includes("@")) return undefined;
      return rule.includes("@") ? address === rule : hostWithin(address.slice(address.lastIndexOf("@") + 1), rule);
    }
    case NameForm.ip:
      if (base.length !== 8 && base.length !== 32) return undefined;
      if (base.length !== content.length * 2) return false;
      return content.every((byte, i) => ((byte ^ base[i]!) & base[content.length + i]!) === 0);
    case NameForm.directory:
      return directoryWithin(content, base);
    default:
      return undefined;
  }
}

/** A leading dot means any host below; without one, that very host. */
function hostWithin(host: string, rule: string): boolean {
  return rule.startsWith(".") ? host.endsWith(rule) : host === rule;
}

/** `*.shop.test` is not inside `pay.shop.test`, yet would serve for it. */
function wildcardReaches({ tag, content }: Name, base: Uint8Array): boolean {
  return tag === NameForm.dns && hostOf(content) === hostOf(base).replace(/^[^.]+/, "*");
}

function directoryWithin(name: Uint8Array, base: Uint8Array): boolean | undefined {
  const comparable = (der: Uint8Array): string[] =>
    parseName(der).attributes.map(({ oid, value }) => `${oid}=${value.trim().replace(/\s+/g, " ").toLowerCase()}`);
  try {
    const attributes = comparable(name);
    return comparable(base).every((attribute, i) => attribute === attributes[i]);
  } catch (error) {
    if (error instanceof DerError) return undefined;
    throw error;
  }
}

function show({ tag, content }: Name): string {
  if (tag === NameForm.ip) return formatIp(content);
  if (tag === NameForm.dns || tag === NameForm.uri || tag === NameForm.email) return quote(toLatin1(content));
  return tag === NameForm.directory ? "the certificate's subject" : "a name of a form that cannot be checked";
}
