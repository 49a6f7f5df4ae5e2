// What a receiver accepts, from requests and from its user.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { inspect } from "node:util";
import express from "express";
import { MemoryStore, Receiver } from "tallyhook-receiver";
import { envelope, eventually, SECRET, serve, setUp, signed, TOKEN } from "./sender.mjs";

const OTHER = `whsec_${"b3RoZXIgc2VjcmV0".repeat(2)}`;

function request([body, headers], url = "http://127.0.0.1/") {
  const all = { ...headers, "content-type": "application/json" };
  return new Request(url, { method: "POST", body, headers: all, duplex: "half" });
}

test("any of several secrets will do", async (t) => {
  const { make } = await setUp(t);
  for (const secret of [[OTHER, SECRET], `${OTHER} ${SECRET}`]) {
    const receiver = make({ secret });
    const status = async (signer) => (await receiver.fetch(request(signed(envelope(1), signer)))).status;
    assert.deepEqual([await status(SECRET), await status(OTHER), await status("whsec_AAAA")], [200, 200, 401]);
  }
});

test("a signed body that is no envelope gets 400", async (t) => {
  const { make } = await setUp(t);
  const bodies = ["", "[]", "{}", "{", '{"events": 1}', '{"events": [{}]}', `${envelope(1)}}`];
  for (const body of [...bodies, envelope(1.5), envelope('"1"'), envelope("9007199254740993")]) {
    assert.equal((await make().fetch(request(signed(body)))).status, 400, body);
  }
});

test("a body is read up to a limit", async (t) => {
  const { make } = await setUp(t);
  const endless = new ReadableStream({ pull: (stream) => stream.enqueue(new Uint8Array(1 << 20)) });
  assert.equal((await make().fetch(request([endless, {}]))).status, 413);
  const url = await serve(t, make().express);
  assert.equal((await fetch(request([new Uint8Array(21 << 20), {}], url))).status, 413);
});

test("Express works with no body parser or a raw one, and a JSON one is explained", async (t) => {
  const { feed, make, errors } = await setUp(t);
  feed.addThrough(1);
  const receiver = make();
  const app = express();
  app.post("/none", receiver.express);
  app.post("/raw", express.raw({ type: "*/*" }), receiver.express);
  app.post("/json", express.json(), receiver.express);
  const url = await serve(t, app);
  const status = async (path) => (await fetch(request(signed(envelope(1)), url + path))).status;
  assert.deepEqual([await status("/none"), await status("/raw"), await status("/json")], [200, 200, 500]);
  assert.match(errors.join(), /before express.json\(\)/);
  await assert.rejects(receiver.accept({ id: "evt_1" }, {}), /not parsed JSON/);
});

test("large integers are exact, and other values are as JSON.parse gives them", async (t) => {
  const { make } = await setUp(t);
  const events = [];
  const receiver = make({ handle: (event) => events.push({ ...event }), background: false });
  const numbers = "[9007199254740991, 9007199254740992, -9007199254740993, 0.12345678901234567, 12345678901234567e3]";
  const payload = `{"n": ${numbers}, "12345678901234567890": "\\" 12345678901234567890", "__proto__": {"a": 1}}`;
  await receiver.accept(...signed(envelope(1, payload)));
  await receiver.accept(...signed(envelope(2, "123456789012345678901234567890")));
  const expected = JSON.parse(payload);
  expected.n.splice(1, 2, 9007199254740992n, -9007199254740993n);
  assert.deepEqual(events[0].data, expected);
  assert.equal(events[1].data, 123456789012345678901234567890n);
});

test("a payload that is nested deeply holds up nothing", async (t) => {
  const { make } = await setUp(t);
  const deep = `${"[".repeat(100_000)}"]"${"]".repeat(100_000)}`;
  const texts = [];
  const receiver = make({ handle: (event) => texts.push(event.rawData), background: false });
  await receiver.accept(...signed(`{"events": [${envelope(1, deep)}, ${envelope(2)}]}`));
  assert.deepEqual(texts, [deep, "{}"]);
});

test("a slow handler holds up no request, and stopping waits for it", async (t) => {
  const { make, handled } = await setUp(t);
  let release;
  const handle = async (event) => {
    await new Promise((resolve) => (release = resolve));
    handled.push(event.incrementId);
  };
  const receiver = make({ handle });
  await receiver.accept(...signed(envelope(1)));
  await eventually(() => release);
  await receiver.accept(...signed(envelope(2)));
  setTimeout(200).then(release);
  await receiver.stop();
  assert.deepEqual(handled, [1]);
  const first = release;
  receiver.start();
  await eventually(() => release !== first);
  release();
  await eventually(() => handled.length === 2);
});

test("a bad setting is refused and not quoted", async (t) => {
  const { make } = await setUp(t);
  const path = "/tenants/a/subscriptions/b/events";
  const urls = ["hidden", `file:///hidden${path}`, `http://user:hidden@127.0.0.1${path}`, "http://127.0.0.1/hidden"];
  const bad = [
    ...["hidden", "whsec_hidden!", "whsk_hidden", "whpk_hidden", "", []].map((secret) => ({ secret })),
    ...[...urls, `http://127.0.0.1${path}?token=hidden`].map((feedUrl) => ({ feedUrl })),
    { feedToken: "hidden\nmore" },
    { feedToken: undefined },
    { patienceMs: -1 },
    { toleranceMs: NaN },
    { onhole: "hidden" },
    { handle: undefined },
    { store: undefined },
  ];
  const isDiscreet = (error) => error instanceof TypeError && !inspect(error).includes("hidden");
  for (const options of bad) assert.throws(() => make(options), isDiscreet, inspect(options));
});

test("a store that breaks its contract is explained", async (t) => {
  const { feed, make } = await setUp(t);
  feed.addThrough(1);
  await assert.rejects(make({ store: { position: () => "0", advance: () => true } }).catchUp(), /whole number/);
  await assert.rejects(make({ store: { position: () => 0, advance: () => {} } }).catchUp(), /true or false/);
});

test("the environment gives all three settings or none", async (t) => {
  const { feed, handled } = await setUp(t);
  Object.assign(process.env, { WEBHOOK_FEED_URL: feed.url, WEBHOOK_FEED_TOKEN: TOKEN, WEBHOOK_SECRET: "" });
  feed.addThrough(1);
  const options = { store: new MemoryStore(), handle: (event) => handled.push(event.id) };
  const receiver = new Receiver(options);
  await receiver.catchUp();
  assert.deepEqual(handled, ["evt_1"]);
  assert.throws(() => receiver.start(), /need a secret/);
  assert.throws(() => new Receiver({ ...options, feedUrl: feed.url }), /give both/);
});

test("with no background, a request is answered once it is handled", async (t) => {
  const { feed, make, handled } = await setUp(t);
  feed.addThrough(3);
  const failing = make({ background: false, handle: () => Promise.reject(new Error("no such invoice")) });
  assert.equal((await failing.fetch(request(signed(envelope(1))))).status, 500);
  const receiver = make({ background: false }).start();
  assert.equal((await receiver.fetch(request(signed(envelope(3))))).status, 200);
  assert.deepEqual(handled, [1, 2, 3]);
});
