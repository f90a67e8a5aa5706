import { createServer } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { claimPorts } from "./ports.ts";

test("demos that start together share no port, and take none that the kernel hands out", async () => {
  const owners = Array.from({ length: 100 }, () => createServer());
  onTestFinished(() => {
    for (const owner of owners) owner.close();
  });
  const ports = (await Promise.all(owners.map((owner) => claimPorts(owner, 4)))).flat();
  expect(new Set(ports).size).toBe(500);
  expect(Math.max(...ports)).toBeLessThan(32_768);
});
