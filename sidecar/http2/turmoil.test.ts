import { buffer } from "node:stream/consumers";
import fc from "fast-check";
import { expect, test } from "vitest";
import { compileRetry } from "../policy/retry.ts";
import { ErrorCode } from "./errors.ts";
import { answerOf, app, eventually, Hop } from "./testing/rig.ts";

const APP_MOVES = {
  echo(stream) {
    stream.respond();
    stream.pipe(stream);
  },
  echoAtTheEnd(stream) {
    buffer(stream).then(
      (body) => {
        if (stream.closed || stream.destroyed) return;
        stream.respond();
        stream.end(body);
      },
      () => {},
    );
  },
  goAway(stream) {
    stream.session.close();
    APP_MOVES.echo(stream);
  },
  refuse: (stream) => stream.close(ErrorCode.REFUSED_STREAM),
  fail: (stream) => stream.respond({ ":status": 503 }, { endStream: true }),
  die: (stream) => stream.session.destroy(new Error("dead")),
};

test("amid refusals, deaths and cancellations, each call ends once, and a whole answer is the right one", async () => {
  const moves = fc.sample(fc.constantFrom(...Object.values(APP_MOVES), ...Array(12).fill(APP_MOVES.echo)), {
    seed: 1,
    numRuns: 500,
  });
  let turn = 0;
  const port = await app((stream) => moves[turn++ % moves.length](stream), { maxConcurrentStreams: 4 });
  const retry = compileRetry({ retryOn: ["5xx"], numRetries: 2, perTryTimeoutMs: 0, backoffBaseMs: 1 });
  const hop = await Hop.to([port, port], { retry });
  const plans = fc.sample(fc.record({ size: fc.constantFrom(0, 10, 20_000, 100_000), cancel: fc.nat(7) }), {
    seed: 2,
    numRuns: 400,
  });

  let whole = 0;
  const pending = plans.entries();
  const caller = async (client) => {
    for (const [n, { size, cancel }] of pending) {
      const body = `${n},`.repeat(size).slice(0, size);
      const stream = client.request({ ":method": "POST" }).end(body);
      const abandon = () => stream.destroy(new Error("abandoned"));
      if (cancel === 0) stream.once("response", abandon);
      const answer = await answerOf(stream);
      if (answer.reset !== "NO_ERROR" || answer.headers[":status"] !== 200) continue;
      expect(answer.body === body).toBe(true);
      whole++;
    }
  };
  const clients = [hop.client(), hop.client()];
  await Promise.all(Array.from({ length: 16 }, (_, n) => caller(clients[n % 2])));

  expect(whole).toBeGreaterThan(100);
  await eventually(() => expect(hop.finished).toHaveLength(plans.length));
  expect(hop.cluster).toMatchObject({ requestsActive: 0, retriesActive: 0 });
  hop.cluster.close();
  await eventually(() => expect(hop.cluster.connections).toBe(0));
});
