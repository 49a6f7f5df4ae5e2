import os

from fastapi import FastAPI, Request, Response
from tallyhook_receiver import Receiver
from tallyhook_receiver.postgres import PostgresStore


def handle(event, db):  # What it writes to db commits together with the position.
    db.execute("INSERT INTO events VALUES (%s, %s, %s)", [event.increment_id, event.type, event.raw_data])


# It reads WEBHOOK_SECRET, WEBHOOK_FEED_URL and WEBHOOK_FEED_TOKEN.
receiver = Receiver(handle, PostgresStore(os.environ["DATABASE_URL"]))
app = FastAPI(lifespan=receiver.lifespan)


@app.post("/webhooks")
async def webhooks(request: Request):
    return Response(*await receiver.answer_async(request.stream(), request.headers))
