// The PostgreSQL store, on the servers that TEST_POSTGRES_URL and TEST_PGBOUNCER_URL name.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import pg from "pg";
import { PostgresStore, SCHEMA } from "tallyhook-receiver/postgres";
import { envelope, eventually, setUp, through } from "./sender.mjs";

const { TEST_POSTGRES_URL, TEST_PGBOUNCER_URL } = process.env;
assert.ok(TEST_POSTGRES_URL && TEST_PGBOUNCER_URL, "`make interop` runs these tests, with private servers");

const insert = (event, db) => db.query("INSERT INTO events (id) VALUES ($1)", [event.id]);

async function query(url, text) {
  const client = new pg.Client(url);
  await client.connect();
  const result = await client.query({ text, rowMode: "array" }).finally(() => client.end());
  return result.rows?.flat();
}

/** A new database, and receivers that insert into it. */
async function setUpDatabase(t, server = TEST_POSTGRES_URL) {
  const { feed, make } = await setUp(t);
  const name = `test_${randomBytes(8).toString("hex")}`;
  await query(TEST_POSTGRES_URL, `CREATE DATABASE ${name}`);
  const url = new URL(name, server).href;
  await query(url, "CREATE TABLE events (id text, arrival serial)");
  const open = (options, database = url) => {
    const store = new PostgresStore(database, options);
    t.after(() => store.close());
    return store;
  };
  const ids = () => query(url, "SELECT id FROM events ORDER BY arrival");
  return { feed, name, url, open, ids, make: (options) => make({ handle: insert, store: open(), ...options }) };
}

for (const [way, server] of Object.entries({ directly: TEST_POSTGRES_URL, "through PgBouncer": TEST_PGBOUNCER_URL })) {
  test(`workers that start together handle each event once, ${way}`, async (t) => {
    const { feed, make, ids } = await setUpDatabase(t, server);
    feed.addThrough(100);
    await Promise.all(through(4).map(() => make().catchUp()));
    const expected = through(100).map((number) => `evt_${number}`);
    assert.deepEqual(await ids(), expected);
  });
}

const faults = {
  throws: () => Promise.reject(new Error("no such invoice")),
  "hides an error": (db) => db.query("SELECT 1 / 0").catch(() => {}),
  "does not await a query that fails": (db) => void db.query("SELECT 1 / 0").catch(() => {}),
  "rolls back": (db) => db.query("ROLLBACK"),
  "rolls back and writes on": (db) => db.query("ROLLBACK").then(() => insert({ id: "stray" }, db)),
  "begins another transaction": (db) => db.query("ROLLBACK; BEGIN; INSERT INTO events VALUES ('stray')"),
  commits: (db) => db.query("COMMIT"),
  "loses its connection": (db) => db.query("SELECT pg_terminate_backend(pg_backend_pid())"),
};
for (const [name, fault] of Object.entries(faults)) {
  test(`a handler that ${name} leaves neither its writes nor a new position`, async (t) => {
    const { feed, make, open, ids } = await setUpDatabase(t);
    feed.addThrough(1);
    const store = open();
    await assert.rejects(make({ store, handle: (event, db) => insert(event, db).then(() => fault(db)) }).catchUp());
    assert.deepEqual([await ids(), await store.position("acme/sub_1")], [[], 0]);
    await make({ store }).catchUp();
    assert.deepEqual(await ids(), ["evt_1"]);
  });
}

test("a handler is told why its queries fail after a rollback", async (t) => {
  const { feed, make } = await setUpDatabase(t);
  feed.addThrough(1);
  await assert.rejects(make({ handle: (_, db) => faults["rolls back and writes on"](db) }).catchUp(), /ended its/);
});

test("subscriptions share a database, and a pool of the user's", async (t) => {
  const { feed, make, url, ids } = await setUpDatabase(t);
  feed.addThrough(1);
  const pool = new pg.Pool({ connectionString: url });
  const store = new PostgresStore(pool);
  await make({ store }).catchUp();
  await make({ store, feedUrl: feed.url.replace("sub_1", "sub_2") }).catchUp();
  await make({ store, name: "audit" }).catchUp();
  await make({ store, name: "audit", feedUrl: feed.url.replace("sub_1", "sub_2") }).catchUp();
  await make({ store, feedUrl: feed.url.replace("/v1", "/moved/v1") }).catchUp();
  await store.close();
  await pool.end();
  assert.deepEqual(await ids(), ["evt_1", "evt_1", "evt_1", "evt_1"]);
});

for (const [reason, expected] of Object.entries({ redis_lost: "aab-cc", expired: "aab-bcac" })) {
  test(`ids from before a loss are dropped, and no others: ${reason}`, async (t) => {
    const { feed, make, open, ids } = await setUpDatabase(t);
    feed.add(...[1, 2, 3, 10, 11, 12, 13].map((number, index) => envelope(number, "{}", "aabbcac"[index])));
    feed.holes = [{ first: 4, last: 9, reason }];
    await make({ onHole: (_, db) => insert({ id: "-" }, db) }).catchUp();
    assert.equal((await ids()).join(""), expected);
    assert.equal(await open().position("acme/sub_1"), 13);
  });
}

test("after starting over, what was handled is dropped", async (t) => {
  const { feed, make, ids } = await setUpDatabase(t);
  feed.addThrough(3);
  const receiver = make();
  await receiver.catchUp();
  feed.events.clear();
  feed.head = 0;
  feed.add(envelope(1, "{}", "evt_3"), envelope(2, "{}", "new"));
  await receiver.startOver();
  await receiver.catchUp();
  assert.deepEqual(await ids(), ["evt_1", "evt_2", "evt_3", "new"]);
});

test("only the latest ids are kept", async (t) => {
  const { feed, make, open, url } = await setUpDatabase(t);
  feed.addThrough(200);
  await make({ store: open({ remember: 2 }) }).catchUp();
  const kept = await query(url, "SELECT event_id FROM tallyhook_recent_ids ORDER BY handled");
  assert.deepEqual(kept, ["evt_199", "evt_200"]);
});

test("a role that may not create tables uses those of a migration", async (t) => {
  const { feed, make, open, name, url } = await setUpDatabase(t);
  await query(url, `${SCHEMA} CREATE ROLE ${name}; REVOKE CREATE ON SCHEMA public FROM PUBLIC`);
  await query(url, `GRANT SELECT, INSERT, UPDATE, DELETE ON tallyhook_positions, tallyhook_recent_ids TO ${name}`);
  feed.addThrough(1);
  const users = [];
  const handle = async (_, db) => users.push(...(await db.query("SELECT current_user")).rows);
  await make({ store: open({}, `${url}?options=-crole%3D${name}`), handle }).catchUp();
  assert.deepEqual(users, [{ current_user: name }]);
});

test("a frozen worker loses its turn", async (t) => {
  const { feed, make, open, ids } = await setUpDatabase(t);
  feed.addThrough(1);
  const freeze = (event, db) => insert(event, db).then(() => make().catchUp());
  await assert.rejects(make({ store: open({ idleTimeoutMs: 1000 }), handle: freeze }).catchUp());
  assert.deepEqual(await ids(), ["evt_1"]);
});

test("a worker that lost the race and froze loses its turn too", async (t) => {
  const { open, url } = await setUpDatabase(t);
  const winner = open({}, `${url}?options=-clock_timeout%3D20s`);
  const move = (before) => ({ subscription: "a", before, after: before + 1 });
  const nothing = () => Promise.resolve();
  const pool = new pg.Pool({ connectionString: url });
  t.after(() => pool.end());
  pool.on("connect", (client) => {
    const send = client.query.bind(client);
    client.query = async (...request) => {
      const result = await send(...request);
      if (result.command === "UPDATE") await winner.advance(move(1), nothing);
      return result;
    };
  });
  await winner.position("a");
  let losing;
  await winner.advance(move(0), async () => {
    losing = assert.rejects(new PostgresStore(pool, { idleTimeoutMs: 1000 }).advance(move(0), nothing));
    await eventually(async () => (await query(url, "SELECT 1 FROM pg_locks WHERE NOT granted")).length > 0);
  });
  await losing;
  await eventually(async () => (await winner.position("a")) === 2);
});

test("a handler may change its role and search path, and use savepoints", async (t) => {
  const { feed, make, ids } = await setUpDatabase(t);
  feed.addThrough(2);
  const handle = async (event, db) => {
    await db.query("SAVEPOINT part; SELECT 1 / 0").catch(() => db.query("ROLLBACK TO part"));
    await insert(event, db);
    await db.query("SET LOCAL search_path = nowhere; SET LOCAL ROLE pg_monitor");
  };
  await make({ handle }).catchUp();
  assert.deepEqual(await ids(), ["evt_1", "evt_2"]);
});

test("a stop ends catching up", async (t) => {
  const { feed, make, ids } = await setUpDatabase(t);
  feed.addThrough(3);
  const receiver = make({ handle: (event, db) => insert(event, db).then(() => void receiver.stop()) });
  await receiver.catchUp();
  assert.deepEqual(await ids(), ["evt_1"]);
});

test("a connection that was cut while idle is replaced", async (t) => {
  const { open, url } = await setUpDatabase(t);
  const store = open();
  await store.position("a");
  const others = "FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()";
  await eventually(async () => (await query(url, `SELECT pg_terminate_backend(pid) ${others}`)).length === 0);
  assert.equal(await store.position("a"), 0);
});
