import { InvalidArgumentError } from "commander";

/** For an option's value. */
export function parsePort(value: string): number {
  if (!/^\d{1,5}$/.test(value) || Number(value) > 65535) throw new InvalidArgumentError("Give a port up to 65535.");
  return Number(value);
}
