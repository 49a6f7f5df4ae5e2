// The cases that every language's receiver passes.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { Behind, MemoryStore, Verifier } from "tallyhook-receiver";
import { setUp, signed } from "./sender.mjs";

const cases = JSON.parse(readFileSync(new URL("../../cases.json", import.meta.url)));

for (const { name, secret, now, headers, body, expect } of cases.signatures) {
  test(`signature: ${name}`, async () => {
    const verified = new Verifier(secret).verify(body, headers, new Date(now * 1000));
    await (expect === "ok" ? assert.doesNotReject(verified) : assert.rejects(verified, { reason: expect }));
  });
}

for (const stream of cases.streams) {
  test(`stream: ${stream.name}`, async (t) => {
    const { feed, make } = await setUp(t);
    const { events, ...rest } = stream.feed;
    feed.add(...events);
    Object.assign(feed, rest);
    const store = new MemoryStore();
    await store.advance({ subscription: "acme/sub_1", before: 0, after: stream.position }, () => {});
    const seen = [];
    const receiver = make({
      store,
      handle: ({ incrementId, id, rawData, erased }) => seen.push({ number: incrementId, id, data: rawData, erased }),
      onHole: ({ first, last, reason }) => seen.push({ hole: [first, last], reason }),
    });
    for (const body of stream.requests) await receiver.accept(...signed(body));
    try {
      await receiver.catchUp();
    } catch (error) {
      if (!(error instanceof Behind)) throw error;
      seen.push({ behind: error.head });
    }
    assert.deepEqual(seen, stream.expect);
  });
}
