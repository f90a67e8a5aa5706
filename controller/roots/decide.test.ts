import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { firstState, nextStep, type Party, patienceMs, type Situation } from "./decide.ts";
import { progressOf } from "./progress.ts";
import { proxy, root, settled, wish } from "./testing/fixtures.ts";
import { type Faults, Model } from "./testing/model.ts";

const WISHES = [..."abc"].flatMap((signer) => [..."abc"].map((other) => wish(...new Set([signer, other]))));

type Move = (model: Model, proxy: Model["proxies"][number], n: number) => void;
const times = (count: number, move: () => void) => Array.from({ length: count }, move);

const MOVES: Record<string, [weight: number, Move]> = {
  editRoles: [4, (model, _, n) => Object.assign(model, { wish: WISHES[n % WISHES.length] })],
  join: [3, (model, _, n) => model.join(n % 2)],
  leave: [1, (model, proxy) => model.leave(proxy)],
  disconnect: [1, (model, proxy) => model.disconnect(proxy)],
  reconnect: [3, (model, proxy, n) => model.connect(proxy, n % 2)],
  restartSidecar: [1, (model, proxy) => model.restartSidecar(proxy)],
  restartControllers: [1, (model) => model.restartControllers()],
  refresh: [4, (model, _, n) => model.refresh(n % 2)],
  read: [16, (model, proxy) => model.read(proxy)],
  renew: [2, (model, proxy) => model.renew(proxy)],
  releaseOld: [4, (model, proxy) => model.releaseOld(proxy)],
  write: [16, (model, _, n) => model.doWork(n)],
  loseWrite: [1, (model, _, n) => model.loseWork(n)],
  lead: [8, (model) => model.lead()],
  leadThrough: [8, (model) => times(3, () => model.lead())],
  everyoneAnswers: [4, (model) => model.answerAll()],
  expire: [1, (model) => model.expireAll()],
};

const history = fc.array(
  fc.tuple(
    fc.constantFrom(...Object.entries(MOVES).flatMap(([name, [weight]]) => Array<string>(weight).fill(name))),
    fc.nat(11),
    fc.nat(17),
  ),
  { maxLength: 200, size: "max" },
);

function play(moves: [string, number, number][], faults?: Faults): Model {
  const model = new Model(faults);
  model.join(0);
  for (const [name, who, n] of moves) {
    MOVES[name]![1](model, model.proxies[who % model.proxies.length]!, n);
    const [violation] = model.violations();
    if (violation) throw new Error(violation);
  }
  return model;
}

describe("with random role edits, joins, leaves, delays, lost acknowledgements and restarts", () => {
  const settings = { seed: 20240607, numRuns: 300 };

  test("every live proxy trusts every root in use, and the rotation ends once everyone answers", () => {
    fc.assert(
      fc.property(history, (moves) => {
        const model = play(moves);
        for (const proxy of model.proxies) model.connect(proxy, 0);
        for (let round = 0; round < 20; round++) {
          model.answerAll();
          times(3, () => model.lead());
          expect(model.violations()).toEqual([]);
        }
        const ids = (roots: { id: string }[]) => roots.map(({ id }) => id).sort();
        expect(model.state.signer).toBe(model.wish.signer);
        expect(ids(model.state.roots)).toEqual(ids(model.wish.roots));
        for (const { held } of model.proxies.filter(({ running }) => running)) {
          expect(held.map(({ root }) => root)).toEqual([model.wish.signer]);
        }
      }),
      settings,
    );
  });

  test("a replica that handed out a certificate without reading the state again would be caught", () => {
    const property = fc.property(history, (moves) => void play(moves, { handOutWithoutRereading: true }));
    expect(String(fc.check(property, { ...settings, endOnFailure: true }).errorInstance)).toMatch("does not trust");
  });
});

/** Takes every step that is safe. */
function advance(start: Omit<Situation, "compromised" | "now"> & Partial<Situation>): Situation {
  let situation = { compromised: [], now: 100, ...start };
  for (let step = nextStep(situation); step; step = nextStep(situation)) situation = { ...situation, state: step.next };
  return situation;
}

describe("single steps", () => {
  const laggard = proxy("shop/slow", 1, "a");
  const trusting = advance({ state: settled("a"), wish: wish("b"), parties: [laggard] });

  test("a new root is trusted at once, and signs only when the last proxy has acknowledged it", () => {
    expect(trusting.state).toMatchObject({ signer: "a", roots: [{ id: "a" }, { id: "b" }] });
    expect(progressOf("b", trusting)).toMatchObject({ phase: "trusting", ready: false, acknowledgedProxies: 0 });
    const issuing = advance({ ...trusting, parties: [proxy("shop/slow", trusting.state.epoch, "a")] });
    expect(issuing.state).toMatchObject({ signer: "b", roots: [{ id: "a" }, { id: "b" }] });
    expect(progressOf("b", issuing).phase).toBe("issuing");
    expect(progressOf("a", issuing)).toMatchObject({
      phase: "retiring",
      laggards: [{ name: "shop/slow", reason: "still presents a certificate from a" }],
    });
  });

  test("a dropped root is inactive only when every proxy has stopped trusting it", () => {
    const dropped = advance({ ...trusting, parties: [proxy("shop/slow", trusting.state.epoch, "b")] });
    expect(progressOf("a", dropped)).toMatchObject({ phase: "distrusting", ready: false });
    const done = { ...dropped, parties: [proxy("shop/slow", dropped.state.epoch, "b")] };
    expect([progressOf("a", done), progressOf("b", done)]).toMatchObject([
      { phase: "inactive", ready: true },
      { phase: "active", ready: true, signing: true, acknowledgedProxies: 1 },
    ]);
  });

  test("an acknowledgement from before a rollback does not count for the next attempt", () => {
    const parties = [proxy("shop/slow", trusting.state.epoch, "a")];
    const rolledBack = advance({ ...trusting, wish: wish("a"), parties });
    expect(rolledBack.state.roots).toHaveLength(1);
    expect(advance({ ...rolledBack, wish: wish("b") }).state.signer).toBe("a");
  });

  test("a skipped proxy is not waited for", () => {
    const parties: Party[] = [{ ...laggard, skipped: true }];
    expect(advance({ ...trusting, parties }).state.roots).toMatchObject([{ id: "b" }]);
  });

  test("silence keeps a compromised root trusted only for a bounded time", () => {
    const hurried = { ...trusting, compromised: ["a"] };
    const later = ({ state }: Situation) => state.epoch + patienceMs(1);
    expect(advance({ ...hurried, now: later(hurried) - 1 }).state.signer).toBe("a");
    const signing = advance({ ...hurried, now: later(hurried) });
    expect(signing.state).toMatchObject({ signer: "b", roots: [{ id: "a" }, { id: "b" }] });
    expect(advance({ ...signing, now: later(signing) }).state.former).toMatchObject([{ id: "a", compromised: true }]);
  });

  test("a key that is replaced in place is not ready until the old one has gone", () => {
    const inPlace = advance({
      state: settled("a"),
      wish: { signer: "a2", roots: [root("a2", "a")] },
      parties: [laggard],
    });
    expect(progressOf("a", inPlace)).toMatchObject({ phase: "trusting", ready: false, root: { id: "a2" } });
    expect(progressOf("a", advance({ ...inPlace, parties: [] }))).toMatchObject({ phase: "active", ready: true });
  });

  test("when the state is lost, the root that proxies present goes on signing", () => {
    expect(firstState(wish("b", "a"), [laggard], 5).signer).toBe("a");
  });
});
