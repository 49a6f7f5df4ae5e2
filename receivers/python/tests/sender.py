"""The sender's side, on loopback: signed requests, and a feed."""

import json
import threading
import time
from datetime import datetime, timezone
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from standardwebhooks import Webhook

SECRET = "whsec_dGhpcnR5LXR3byBieXRlcyBvZiB0ZXN0IHNlY3JldCE="
TOKEN = "the-feed-token-of-the-tests"


def eventually(look):
    deadline = time.monotonic() + 60
    while not look():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


def envelope(number, data="{}", event_id=None):
    head = {"id": event_id or f"evt_{number}", "type": "count", "timestamp": "2026-01-01T00:00:00.000Z"}
    return f'{json.dumps(head)[:-1]}, "increment_id": {number}, "data": {data}}}'


def signed(body, secret=SECRET):
    """A request's body and headers."""
    now = datetime.now(timezone.utc)
    signature = Webhook(secret).sign("msg_1", now, body)
    headers = {"Webhook-Id": "msg_1", "Webhook-Timestamp": str(int(now.timestamp())), "Webhook-Signature": signature}
    return body.encode(), headers


class Feed(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/v1/tenants/acme/subscriptions/sub_1/events"
        self.events = {}
        self.holes = []
        self.head = 0
        self.page = 1000
        self.queries = []
        # A test may replace it. It gives a status, a body and headers.
        self.answer = self.usual_answer
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def add(self, *envelopes):
        self.events |= {json.loads(one)["increment_id"]: one for one in envelopes}
        self.head = max([self.head, *self.events])

    def add_through(self, last):
        self.add(*map(envelope, range(self.head + 1, last + 1)))

    def usual_answer(self, query):
        head = self.head
        first = int(query["after"]) + 1
        for hole in self.holes:
            if hole["first"] <= first <= hole["last"]:
                return 410, json.dumps({"detail": "gone", "oldest": hole["last"] + 1, "reason": hole["reason"]}), {}
        page = []
        while len(page) < min(self.page, int(query["limit"])) and first + len(page) in self.events:
            page.append(self.events[first + len(page)])
        return 200, f'{{"data": [{", ".join(page)}], "head": {head}, "oldest": 1}}', {}

    def handle_error(self, *_):
        """A receiver may hang up."""


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        query = dict(parse_qsl(urlsplit(self.path).query))
        if self.headers["Authorization"] == f"Bearer {TOKEN}":
            status, body, headers = self.server.answer(query)
        else:
            status, body, headers = 401, json.dumps({"detail": f"what is {self.headers['Authorization']}?"}), {}
        self.server.queries.append(query | {"at": time.monotonic()})
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass
