// The sender's side, on loopback: signed requests, and a feed.

import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { setTimeout } from "node:timers/promises";
import { MemoryStore, Receiver } from "tallyhook-receiver";

export const SECRET = "whsec_dGhpcnR5LXR3byBieXRlcyBvZiB0ZXN0IHNlY3JldCE=";
export const TOKEN = "the-feed-token-of-the-tests";

export async function eventually(look) {
  const deadline = performance.now() + 60_000;
  while (!(await look())) {
    assert.ok(performance.now() < deadline, `gave up waiting for ${look}`);
    await setTimeout(10);
  }
}

export function through(last) {
  return Array.from({ length: last }, (_, index) => index + 1);
}

export function envelope(number, data = "{}", id = `evt_${number}`) {
  const head = JSON.stringify({ id, type: "count", timestamp: "2026-01-01T00:00:00.000Z" });
  return `${head.slice(0, -1)}, "increment_id": ${number}, "data": ${data}}`;
}

/** A request's body and headers. */
export function signed(body, secret = SECRET) {
  const now = String(Math.floor(Date.now() / 1000));
  const key = Buffer.from(secret.slice("whsec_".length), "base64");
  const signature = createHmac("sha256", key).update(`msg_1.${now}.${body}`).digest("base64");
  return [body, { "Webhook-Id": "msg_1", "Webhook-Timestamp": now, "Webhook-Signature": `v1,${signature}` }];
}

/** Serves until the test ends, and gives the address. */
export async function serve(t, listener) {
  const server = createServer(listener).listen(0, "127.0.0.1");
  await once(server, "listening");
  t.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

class Feed {
  events = new Map();
  holes = [];
  head = 0;
  page = 1000;
  queries = [];
  /** A test may replace it. It gives a status, a body and headers. */
  answer = this.usualAnswer;

  add(...envelopes) {
    for (const one of envelopes) this.events.set(JSON.parse(one).increment_id, one);
    this.head = Math.max(this.head, ...this.events.keys());
  }

  addThrough(last) {
    this.add(...through(last).map((number) => envelope(number)));
  }

  usualAnswer(query) {
    const next = Number(query.after) + 1;
    const hole = this.holes.find(({ first, last }) => first <= next && next <= last);
    if (hole) return [410, JSON.stringify({ detail: "gone", oldest: hole.last + 1, reason: hole.reason })];
    const page = [];
    while (page.length < Math.min(this.page, query.limit) && this.events.has(next + page.length)) {
      page.push(this.events.get(next + page.length));
    }
    return [200, `{"data": [${page.join(", ")}], "head": ${this.head}, "oldest": 1}`];
  }

  listener = async (request, response) => {
    const query = Object.fromEntries(new URL(request.url, this.url).searchParams);
    const { authorization } = request.headers;
    const refusal = [401, JSON.stringify({ detail: `what is ${authorization}?` })];
    const [status, body, headers] = authorization === `Bearer ${TOKEN}` ? await this.answer(query) : refusal;
    this.queries.push({ ...query, at: performance.now() });
    response.writeHead(status, headers).end(body);
  };
}

/** A feed, a way to make receivers for it, and the numbers and errors that they have been given. */
export async function setUp(t) {
  const made = [];
  t.after(() => Promise.all(made.map((receiver) => receiver.stop())));
  const feed = new Feed();
  feed.url = `${await serve(t, feed.listener)}/v1/tenants/acme/subscriptions/sub_1/events`;
  const handled = [];
  const errors = [];
  const make = (options) => {
    const receiver = new Receiver({
      secret: SECRET,
      feedUrl: feed.url,
      feedToken: TOKEN,
      store: new MemoryStore(),
      handle: (event) => handled.push(event.incrementId),
      onError: (error) => errors.push(error),
      ...options,
    });
    made.push(receiver);
    return receiver;
  };
  return { feed, make, handled, errors };
}
