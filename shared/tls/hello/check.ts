import { extensionName } from "../messages/extensions.ts";
import { describe, Extension, GROUPS, TLS_1_3 } from "../registry.ts";
import { find } from "./offer.ts";
import { type HelloSpec, isGrease } from "./spec.ts";

/** Extensions that change a TLS 1.3 connection if the server takes them up, and that the engine does not implement. */
export const UNSUPPORTED_EXTENSIONS: ReadonlyMap<number, string> = new Map([
  [1, "max_fragment_length"],
  [15, "heartbeat"],
  [19, "client_certificate_type"],
  [20, "server_certificate_type"],
  [27, "compress_certificate"],
  [34, "delegated_credential"],
  [Extension.early_data, "early_data"],
  [49, "post_handshake_auth"],
  [17513, "application_settings"],
  [17613, "application_settings"],
]);

const isKnownGroup = (id: number): boolean => isGrease(id) || GROUPS.some((group) => group.id === id);

/** What a spec offers that the engine cannot go through with. The connection fails if the server chooses one. */
export function unsupportedOffers(spec: HelloSpec): string[] {
  const groups = find(spec, "supported_groups")?.groups.filter((id) => !isKnownGroup(id)) ?? [];
  const versions = find(spec, "supported_versions")?.versions.filter((id) => id !== TLS_1_3 && !isGrease(id)) ?? [];
  return [
    ...versions.map((id) => `version ${describe([], [id])}`),
    ...groups.map((id) => `group ${describe([], [id])}`),
    ...spec.extensions.flatMap(({ type }) => UNSUPPORTED_EXTENSIONS.get(type as number) ?? []),
  ];
}

/** The engine must know what these say, so they cannot be given as raw bytes. */
const BUILT_BY_THE_ENGINE: readonly number[] = [
  Extension.server_name,
  Extension.alpn,
  Extension.supported_groups,
  Extension.key_share,
  Extension.supported_versions,
  Extension.signature_algorithms,
  Extension.cookie,
  Extension.padding,
  Extension.pre_shared_key,
];

/** Throws a TypeError for a spec that could never lead to a handshake. */
export function checkSpec(spec: HelloSpec): void {
  const refuse = (why: string): never => {
    throw new TypeError(`the hello spec ${why}`);
  };
  const types = spec.extensions.map(({ type }) => type).filter((type) => type !== "grease");
  for (const [index, type] of types.entries()) {
    if (types.indexOf(type) !== index) refuse(`has extension ${type} twice`);
    if (typeof type === "string") continue;
    if (BUILT_BY_THE_ENGINE.includes(type)) refuse(`cannot give ${extensionName(type)} as raw bytes`);
    if (type !== (type & 0xffff)) refuse(`has ${type}, which is not an extension type`);
  }
  if (spec.suites.length === 0) refuse("has no suites");
  if (!find(spec, "supported_versions")?.versions.includes(TLS_1_3)) refuse("does not offer TLS 1.3");
  if (!find(spec, "signature_algorithms")) refuse("lacks signature_algorithms");
  const groups = find(spec, "supported_groups")?.groups ?? refuse("lacks supported_groups");
  for (const id of find(spec, "key_share")?.groups ?? refuse("lacks key_share")) {
    const name = describe(GROUPS, [id]);
    if (!isKnownGroup(id)) refuse(`wants a key share for group ${name}, which is not implemented`);
    const isListed = isGrease(id) ? groups.some(isGrease) : groups.includes(id);
    if (!isListed) refuse(`has a key share for ${name}, which is not in supported_groups`);
  }
}
