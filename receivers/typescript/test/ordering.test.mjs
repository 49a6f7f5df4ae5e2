// Gaps, failures and several workers.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Behind, MemoryStore } from "tallyhook-receiver";
import { envelope, eventually, setUp, signed, through } from "./sender.mjs";

/** A receiver whose first look at the feed is over. */
async function started(make, feed, options) {
  const asked = feed.queries.length;
  const receiver = make({ patienceMs: Infinity, tailCheckMs: Infinity, ...options }).start();
  await eventually(() => feed.queries.length > asked);
  return receiver;
}

for (const workers of [1, 2]) {
  test(`reordering alone asks nothing of the feed, with ${workers} at work`, async (t) => {
    const { feed, make, handled } = await setUp(t);
    const store = new MemoryStore();
    const receivers = [];
    while (receivers.length < workers) receivers.push(await started(make, feed, { store }));
    const shuffled = through(60).map((number) => (number * 37) % 61);
    for (const number of [...shuffled, ...shuffled]) {
      await receivers[number % workers].accept(...signed(envelope(number)));
    }
    await eventually(() => handled.length >= 60);
    assert.deepEqual(handled, through(60));
    assert.equal(feed.queries.length, workers);
  });
}

test("a gap is fetched when patience ends", async (t) => {
  const { feed, make, handled } = await setUp(t);
  const receiver = await started(make, feed, { patienceMs: 100 });
  feed.addThrough(500);
  await receiver.accept(...signed(envelope(500)));
  await eventually(() => handled.length >= 500);
  assert.deepEqual(handled, through(500));
  assert.equal(feed.queries.map((query) => query.after).join(), "0,0,200,400");
});

test("a lost tail is found", async (t) => {
  const { feed, make, handled } = await setUp(t);
  await started(make, feed, { tailCheckMs: 100 });
  feed.addThrough(2);
  await eventually(() => handled.join() === "1,2");
});

test("a failed event is tried again before any other", async (t) => {
  const { feed, make, errors } = await setUp(t);
  t.mock.method(console, "error", () => {});
  const store = new MemoryStore();
  const tries = [];
  const handle = async (event) => {
    tries.push(`${event.incrementId} at ${await store.position("acme/sub_1")}: ${JSON.stringify(event.data)}`);
    event.data.spoilt = true;
    if (tries.length < 3) throw new Error("no such invoice");
  };
  const onError = async (error) => {
    errors.push(error.message);
    throw new Error("nor does the alarm work");
  };
  feed.addThrough(2);
  make({ store, handle, onError }).start();
  await eventually(() => tries.length === 4);
  assert.deepEqual(tries, ["1 at 0: {}", "1 at 0: {}", "1 at 0: {}", "2 at 1: {}"]);
  assert.deepEqual(errors, ["no such invoice", "no such invoice"]);
});

test("what does not fit in memory is fetched later", async (t) => {
  const { feed, make, handled } = await setUp(t);
  const receiver = await started(make, feed, { bufferBytes: 100_000 });
  feed.add(...through(60).map((number) => envelope(number, `"${"x".repeat(10_000)}"`)));
  for (const number of through(60).reverse()) await receiver.accept(...signed(feed.events.get(number)));
  await receiver.catchUp();
  assert.deepEqual(handled, through(60));
  const kept = Number(feed.queries[1].after);
  assert.ok(kept >= 2 && kept <= 10, `it kept ${kept} events`);
});

test("a hole is logged unless the user takes it", async (t) => {
  const { feed, make, handled } = await setUp(t);
  const warn = t.mock.method(console, "warn", () => {});
  feed.holes = [{ first: 1, last: 4, reason: "expired" }];
  feed.add(envelope(5));
  const store = new MemoryStore();
  await assert.rejects(make({ store, onHole: () => Promise.reject(new Error("not so")) }).catchUp(), /not so/);
  assert.equal(await store.position("acme/sub_1"), 0);
  await make({ store }).catchUp();
  assert.deepEqual(handled, [5]);
  assert.match(warn.mock.calls[0].arguments[0], /acme\/sub_1: the numbers from 1 to 4 name no event \(expired\)/);
});

test("an event that arrived is kept out of a hole", async (t) => {
  const { feed, make, handled } = await setUp(t);
  feed.holes = [{ first: 1, last: 5, reason: "redis_lost" }];
  feed.head = 5;
  const receiver = make({ onHole: ({ first, last }) => handled.push([first, last]) });
  await receiver.accept(...signed(envelope(3)));
  await receiver.catchUp();
  assert.deepEqual(handled, [[1, 2], 3, [4, 5]]);
});

test("a sender that started over is reported until the user does too", async (t) => {
  const { feed, make, handled, errors } = await setUp(t);
  const receiver = make({ tailCheckMs: 100 });
  feed.addThrough(3);
  await receiver.catchUp();
  feed.events = new Map([[1, envelope(1)]]);
  feed.head = 1;
  receiver.start();
  await eventually(() => errors.length >= 2);
  assert.ok(errors.every((error) => error instanceof Behind && error.head === 1 && error.position === 3));
  await receiver.startOver();
  await eventually(() => handled.join() === "1,2,3,1");
});
