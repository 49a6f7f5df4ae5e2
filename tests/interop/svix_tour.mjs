// Calls every operation through Svix's TypeScript SDK, and prints each request that it made.

import assert from "node:assert/strict";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";

const { PACKAGE: name, URL: serverUrl, TOKEN: token } = process.env;
const { Svix, Webhook, messageInRaw } = await import(name);
const [upsert, setHeaders, types] = name === "svix" ? ["upsert", "setHeaders", "eventTypes"] : ["update", "updateHeaders", "filterTypes"];

const send = globalThis.fetch;
globalThis.fetch = (url, options) => {
  console.log(options.method, new URL(url).pathname);
  return send(url, options);
};
const hits = [];
const receiver = createServer(async (request, response) => {
  hits.push({ headers: request.headers, body: await text(request) });
  response.end("thanks");
});
await new Promise((listening) => receiver.listen(0, "127.0.0.1", listening));
const url = `http://127.0.0.1:${receiver.address().port}/`;
async function eventually(look) {
  let found;
  while (!(found = await look())) await sleep(50);
  return found;
}

const svix = new Svix(token, { serverUrl });
const { application, endpoint, eventType, message, messageAttempt } = svix;
const kind = `${name}.paid`;
await svix.health.get();
await eventType.create({ name: kind, description: "a" });
await eventType[upsert](kind, { description: "b", schemas: { 1: { examples: [{ n: 0 }] } } });
await eventType.patch(kind, { deprecated: true });
assert.equal((await eventType.get(kind)).description, "b");
assert.ok((await eventType.list()).data.find((one) => one.name === kind).deprecated);

const app = await application.create({ name: "A", uid: name });
assert.equal((await application.getOrCreate({ name: "B", uid: name })).id, app.id);
await application[upsert](name, { name: "C", uid: name });
await application.patch(name, { metadata: { k: "v" } });
assert.deepEqual((await application.list({ order: "descending" })).data[0], await application.get(app.id));
assert.ok(Date.now() - app.createdAt < 600_000);

const own = [name, (await endpoint.create(name, { url, [types]: [kind] })).id];
assert.deepEqual((await endpoint.get(...own))[types], [kind]);
await endpoint[upsert](...own, { url, channels: ["eu"] });
assert.equal((await endpoint.patch(...own, { channels: null })).channels ?? null, null);
assert.equal((await endpoint.list(name)).data.length, 1);
await endpoint[setHeaders](...own, { headers: { "X-A": "1" } });
await endpoint.patchHeaders(...own, { headers: { "X-B": "2" } });
assert.deepEqual((await endpoint.getHeaders(...own)).headers, { "X-A": "1", "X-B": "2" });

const old = (await endpoint.getSecret(...own)).key;
await endpoint.rotateSecret(...own, {});
const given = { eventType: kind, eventId: "one", payload: { name: "Zoë" } };
const sent = await message.create(name, given);
assert.deepEqual((await message.get(name, sent.id, { withContent: true })).payload, given.payload);
assert.equal((await message.list(name)).data[0].id, sent.id);
const { body, headers } = await eventually(() => hits[0]);
for (const secret of [old, (await endpoint.getSecret(...own)).key]) new Webhook(secret).verify(body, headers);
assert.throws(() => new Webhook(old).verify(`${body} `, headers));
await assert.rejects(message.create(name, given), (error) => error.code === 409 && error.body.code === "conflict");
await assert.rejects(endpoint.create(name, { url: "no" }), (error) => error.body.detail[0].loc[1] === "url");

const attempt = await eventually(async () => (await messageAttempt.listByMsg(name, "one")).data[0]);
assert.equal((await messageAttempt.get(name, "one", attempt.id)).response, "thanks");
assert.equal((await messageAttempt.listByEndpoint(...own)).data[0].id, attempt.id);
assert.equal((await messageAttempt.listAttemptedMessages(...own)).data[0].id, sent.id);
assert.equal((await messageAttempt.listAttemptedDestinations(name, "one")).data[0].id, own[1]);
assert.equal((await endpoint.getStats(...own)).success, 1);
await messageAttempt.expungeContent(name, "one", attempt.id);
await messageAttempt.resend(name, "one", own[1]);
await eventually(() => hits[1]);
for (const replay of ["recover", "replayMissing", "bulkReplay"]) {
  assert.equal((await endpoint[replay](...own, { since: app.createdAt })).status, "finished");
}
assert.deepEqual((await endpoint.sendExample(...own, { eventType: kind })).payload, { n: 0 });
await message.create(name, messageInRaw(kind, "not JSON"));
await eventually(() => hits.some((hit) => hit.body === "not JSON"));
await message.expungeContent(name, "one");

const other = await application.create({ name: "Other" });
const portal = new Svix((await svix.authentication.appPortalAccess(other.id, {})).token, { serverUrl });
await assert.rejects(portal.endpoint.getSecret(...own), { code: 404 });
await portal.authentication.logout();
await assert.rejects(portal.endpoint.list(other.id), { code: 401 });
await endpoint.delete(...own);
await eventType.delete(kind, { expunge: true });
await application.delete(name);
await assert.rejects(application.get(name), { code: 404 });
receiver.close().closeAllConnections();
