import os

from tallyhook_receiver import Receiver
from tallyhook_receiver.postgres import PostgresStore


def handle(event, db):  # What it writes to db commits together with the position.
    db.execute("INSERT INTO events VALUES (%s, %s, %s)", [event.increment_id, event.type, event.raw_data])


# It reads WEBHOOK_FEED_URL and WEBHOOK_FEED_TOKEN.
Receiver(handle, PostgresStore(os.environ["DATABASE_URL"])).run()
