import { globSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { CLUSTER_KINDS, LOCAL_KINDS } from "./kinds.ts";
import { readManifests } from "./manifests.ts";

const PROJECT = join(import.meta.dirname, "../..");

/** Fenced YAML and here-documents. A fragment, such as Helm values, has no `kind` of ours and is passed over. */
function examplesIn(text: string): { line: number; yaml: string }[] {
  const blocks = [
    ...text.matchAll(/^( *)```ya?ml\n(?<body>.*?)^\1```/gms),
    ...text.matchAll(/<<-? ?'?(\w+)'?[^\n]*\n(?<body>.*?)^ *\1$/gms),
  ];
  return blocks
    .filter(({ groups }) => /^ *kind:/m.test(groups!.body!))
    .map(({ index, groups }) => ({ line: text.slice(0, index).split("\n").length, yaml: groups!.body! }));
}

test("every manifest in the README and the docs is valid", () => {
  const options = { kinds: [...new Set([...LOCAL_KINDS, ...CLUSTER_KINDS])], controlPlaneNamespace: "osm-system" };
  const errors: string[] = [];
  let manifests = 0;
  for (const page of globSync(["README.md", "docs/**/*.md"], { cwd: PROJECT })) {
    for (const { line, yaml } of examplesIn(readFileSync(join(PROJECT, page), "utf8"))) {
      const file = readManifests(Buffer.from(yaml), options);
      manifests += file.manifests.length;
      errors.push(...file.errors.map((error) => `${page}:${line + error.line}: ${error.message}`));
    }
  }
  expect(errors).toEqual([]);
  expect(manifests).toBeGreaterThan(10);
});
