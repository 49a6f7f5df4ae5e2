// Reading the feed, and receiving from it alone.

import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { FeedError } from "tallyhook-receiver";
import { envelope, eventually, SECRET, setUp, signed, TOKEN } from "./sender.mjs";

test("a redirect is not followed", async (t) => {
  const { feed, make } = await setUp(t);
  const { feed: elsewhere } = await setUp(t);
  feed.answer = () => [307, "", { location: `${elsewhere.url}?after=0&limit=1` }];
  await assert.rejects(make().catchUp(), /redirects are not followed/);
  assert.deepEqual(elsewhere.queries, []);
});

test("no secret shows, even if the server quotes it", async (t) => {
  const { make } = await setUp(t);
  const logged = t.mock.method(console, "error", () => {});
  const receiver = make({ feedToken: "a-wrong-token", onError: undefined });
  const error = await receiver.catchUp().catch((thrown) => thrown);
  receiver.start();
  await eventually(() => logged.mock.callCount() > 0);
  const shown = inspect([error, receiver, logged.mock.calls[0].arguments], { depth: Infinity, showHidden: true });
  assert.equal(error.status, 401);
  assert.match(shown, /401: what is Bearer \[token\]/);
  assert.ok(!shown.includes("a-wrong-token") && !shown.includes(SECRET.slice("whsec_".length)));
});

test("an answer that makes no sense moves nothing", async (t) => {
  const { feed, make, handled } = await setUp(t);
  const answers = [
    [200, `<html>${TOKEN}</html>`],
    [200, '{"data": [], "head": 5}'],
    [200, `{"data": [${envelope(2)}], "head": 2}`],
    [200, `{"data": [${envelope(1)}], "head": 1`],
    [410, '{"detail": "gone"}'],
    [410, '{"oldest": 1}'],
    [503, ""],
  ];
  for (const answer of answers) {
    feed.answer = () => answer;
    const caughtUp = make({ onHole: (hole) => handled.push(hole) }).catchUp();
    await assert.rejects(caughtUp, (error) => error instanceof FeedError && !inspect(error).includes(TOKEN));
  }
  assert.deepEqual(handled, []);
});

test("an answer is read up to a limit", async (t) => {
  const { feed, make } = await setUp(t);
  feed.answer = () => [200, Buffer.alloc(33 << 20)];
  await assert.rejects(make().catchUp(), /too large/);
});

test("requests are handled while the feed is away", async (t) => {
  const { feed, make, handled, errors } = await setUp(t);
  feed.answer = () => [503, ""];
  const receiver = make().start();
  await eventually(() => errors.length >= 3);
  assert.ok(feed.queries[2].at - feed.queries[0].at > 500);
  await receiver.accept(...signed(envelope(1)));
  await eventually(() => handled.join() === "1");
  feed.addThrough(2);
  feed.answer = feed.usualAnswer;
  await eventually(() => handled.join() === "1,2");
});

test("from the feed alone it waits, and stops in a long poll", { timeout: 30_000 }, async (t) => {
  const { feed, make, handled, errors } = await setUp(t);
  const waiting = [];
  feed.answer = (query) => new Promise((resolve) => waiting.push(() => resolve(feed.usualAnswer(query))));
  const receiver = make({ secret: undefined });
  const running = receiver.run();
  for (const number of [1, 2]) {
    await eventually(() => waiting.length === 1);
    feed.addThrough(number);
    waiting.pop()();
  }
  await eventually(() => waiting.length === 1);
  await receiver.stop();
  await running;
  assert.deepEqual([handled, errors], [[1, 2], []]);
  assert.equal(feed.queries.map(({ after, wait }) => `${after} ${wait}`).join(), "0 30s,1 30s");
});

test("it does not spin on a server that answers at once", async (t) => {
  const { feed, make } = await setUp(t);
  const began = performance.now();
  make({ secret: undefined }).run();
  await eventually(() => feed.queries.length >= 3);
  assert.ok(performance.now() - began > 1900);
});
