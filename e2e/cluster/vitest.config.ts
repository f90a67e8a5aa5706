import { defineConfig } from "vitest/config";
import { BaseSequencer, type TestSpecification } from "vitest/node";

/** Always the same order, so that a file that spoils the installation spoils it the same way each time. */
class ByName extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    return files.toSorted((a, b) => a.moduleId.localeCompare(b.moduleId));
  }
}

// Start it with e2e/cluster/run. Files named *.machine.test.ts need to be on the node, so a named cluster has no use for them.
export default defineConfig({
  test: {
    include: ["e2e/cluster/**/*.test.ts"],
    exclude: process.env.POSTERN_TEST_CLUSTER === "machine" ? [] : ["**/*.machine.test.ts"],
    globalSetup: "e2e/cluster/testing/setup.ts",
    fileParallelism: false,
    sequence: { sequencer: ByName },
    reporters: ["verbose"],
    testTimeout: 420_000,
    hookTimeout: 420_000,
  },
});
