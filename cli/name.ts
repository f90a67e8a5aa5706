/** Reads `namespace/name`, or a bare name. */
export function splitName(name: string, defaultNamespace = "default"): [namespace: string, name: string] {
  const slash = name.indexOf("/");
  return slash === -1 ? [defaultNamespace, name] : [name.slice(0, slash), name.slice(slash + 1)];
}
