import { Receiver } from "tallyhook-receiver";
import { PostgresStore } from "tallyhook-receiver/postgres";

// It reads WEBHOOK_FEED_URL and WEBHOOK_FEED_TOKEN.
const receiver = new Receiver({
  store: new PostgresStore(process.env.DATABASE_URL),
  // What it writes to db commits together with the position.
  async handle(event, db) {
    await db.query("INSERT INTO events VALUES ($1, $2, $3)", [event.incrementId, event.type, event.rawData]);
  },
});
await receiver.run();
