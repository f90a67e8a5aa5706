import { expect, test } from "vitest";
import { Setting } from "./frames.ts";
import { offeredSettings } from "./upgrade.ts";

const offer = (upgrade, settings) => offeredSettings({ header: (name) => (name === "upgrade" ? upgrade : settings) });

test("an offer of h2c gives its settings", () => {
  expect(offer("h2c", "AAQAAP__")).toEqual([[Setting.INITIAL_WINDOW_SIZE, 65_535]]);
  expect(offer("H2C", "")).toEqual([]);
});

test.each([
  ["h2c", undefined],
  ["h2c", "AAQA"],
  ["h2c", "AAQAAP__,AAQAAP__"],
  ["h2c, websocket", ""],
  ["h2", ""],
])("Upgrade: %s with the settings %s is no offer that we can follow", (upgrade, settings) => {
  expect(offer(upgrade, settings)).toBeUndefined();
});
