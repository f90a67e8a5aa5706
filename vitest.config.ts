import { availableParallelism } from "node:os";
import { defineConfig } from "vitest/config";

// `make test` runs the first two projects, which need no root and no outside program; `make e2e` runs the others.
export default defineConfig({
  test: {
    // Most files spend their time waiting for other processes, so there is one worker more than there are cores.
    maxWorkers: Math.min(8, availableParallelism() + 1),
    projects: [
      { test: { name: "unit", include: ["{shared,controller,sidecar,cli}/**/*.test.ts"], testTimeout: 30_000 } },
      { test: { name: "local", include: ["e2e/local/**/*.test.ts"], testTimeout: 90_000, hookTimeout: 90_000 } },
      { test: { name: "interop", include: ["e2e/interop/**/*.test.ts"], testTimeout: 180_000, hookTimeout: 180_000 } },
    ],
  },
});
