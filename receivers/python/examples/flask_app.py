import os

from flask import Flask, request
from tallyhook_receiver import Receiver
from tallyhook_receiver.postgres import PostgresStore


def handle(event, db):  # What it writes to db commits together with the position.
    db.execute("INSERT INTO events VALUES (%s, %s, %s)", [event.increment_id, event.type, event.raw_data])


# It reads WEBHOOK_SECRET, WEBHOOK_FEED_URL and WEBHOOK_FEED_TOKEN.
receiver = Receiver(handle, PostgresStore(os.environ["DATABASE_URL"]))
receiver.start()
app = Flask(__name__)


@app.post("/webhooks")
def webhooks():
    return receiver.answer(request.stream, request.headers)
