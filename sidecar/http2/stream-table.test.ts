import fc from "fast-check";
import { expect, test } from "vitest";
import { Roster } from "../exchange/roster.ts";
import { StreamTable } from "./stream-table.ts";

test("a stream table and a roster hold what a Map would, whichever IDs meet in a slot", () => {
  const ids = fc.array(fc.tuple(fc.nat(3), fc.nat(3)).map(([round, slot]) => round * 128 + slot * 2 + 1));
  fc.assert(
    fc.property(ids, (toggles) => {
      const [table, roster, model] = [new StreamTable(), new Roster(), new Map()];
      for (const id of toggles) {
        const stream = model.get(id) ?? { id, place: 0 };
        expect(table.get(id)).toBe(model.get(id));
        const action = model.delete(id) ? "delete" : "add";
        if (action === "add") model.set(id, stream);
        table[action](action === "add" ? stream : id);
        roster[action](stream);
      }
      expect([...table.values()]).toEqual([...model.values()].sort((a, b) => a.id - b.id));
      expect(new Set(roster)).toEqual(new Set(model.values()));
      expect([table.size, roster.size]).toEqual([model.size, model.size]);
    }),
    { seed: 9113 },
  );
});
