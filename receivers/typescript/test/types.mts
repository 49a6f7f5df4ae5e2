// Compiled against the packed declarations, and never run.

import { createServer } from "node:http";
import { MemoryStore, Receiver, type Json } from "tallyhook-receiver";
import { PostgresStore } from "tallyhook-receiver/postgres";

const receiver = new Receiver({
  store: new PostgresStore("postgres://"),
  async handle(event, db) {
    const data: Json = event.data;
    await db.query("SELECT $1", [data]);
    // @ts-expect-error The store decides the transaction's type.
    db.execute();
  },
});

createServer(receiver.express);
createServer((request) => receiver.accept(Buffer.alloc(0), request.headers));
await receiver.accept(new ArrayBuffer(0), new Headers());
new Receiver({ store: new MemoryStore(), handle: (event) => event.incrementId + 1 });
