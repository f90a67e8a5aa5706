import { BlockList, isIP } from "node:net";

/** Tests whether an address is in any of these CIDR ranges. An IPv4-mapped IPv6 address counts as IPv4. */
export function compileRanges(ranges: readonly string[]): (address: string) => boolean {
  // One list a family, since a BlockList would find every IPv4 address in ::/0.
  const lists = { ipv4: new BlockList(), ipv6: new BlockList() };
  for (const range of ranges) {
    const [network = "", bits] = range.split("/");
    const family = familyOf(network);
    lists[family].addSubnet(network, Number(bits), family);
  }
  return (address) => {
    const bare = address.replace(/^::ffff:(?=\d+\.)/i, "");
    const family = familyOf(bare);
    return lists[family].check(bare, family);
  };
}

function familyOf(address: string): "ipv4" | "ipv6" {
  return isIP(address) === 6 ? "ipv6" : "ipv4";
}

/** `hosts` are in lower case, and `*.example.com` covers every name below example.com. */
export function matchesHostName(hosts: readonly string[], name: string): boolean {
  const wanted = name.toLowerCase().replace(/\.$/, "");
  if (!/^[a-z0-9_][a-z0-9_.-]*$/.test(wanted)) return false;
  return hosts.some((host) => (host.startsWith("*.") ? wanted.endsWith(host.slice(1)) : wanted === host));
}
