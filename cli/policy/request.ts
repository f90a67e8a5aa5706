import type { Command } from "commander";
import type { PolicyRequest } from "../../shared/policy/routes.ts";

export interface RequestOptions {
  method?: string;
  path?: string;
  /** Each as `name: value` or `name=value`. */
  header?: string[];
}

/** The request that a client would send for these options. */
export function requestFrom(
  { method = "GET", path = "/", header = [] }: RequestOptions,
  authority: string,
): PolicyRequest {
  if (!path.startsWith("/") && path !== "*") throw new Error("--path must begin with /");
  const headers = new Map<string, string>();
  for (const entry of header) {
    const [, name, value = ""] = /^([^:=\s]+)[:=](.*)$/.exec(entry) ?? [];
    if (!name) throw new Error(`--header must look like "name: value", not ${JSON.stringify(entry)}`);
    const earlier = headers.get(name.toLowerCase());
    headers.set(
      name.toLowerCase(),
      `${earlier === undefined ? "" : `${earlier},`}${Buffer.from(value.trim()).toString("latin1")}`,
    );
  }
  return {
    method: method.toUpperCase(),
    path,
    authority: headers.get("host") ?? authority,
    header: (name) => headers.get(name),
  };
}

export function withRequestOptions(command: Command): Command {
  return command
    .option("--method <method>", "the request's method (default: GET)")
    .option("--path <path>", "the request's path (default: /)")
    .option("--header <name:value>", "a header of the request; can be repeated", (value, earlier: string[] = []) => [
      ...earlier,
      value,
    ]);
}
