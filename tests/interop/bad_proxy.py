"""Stands between the sender and some workers, and drops, repeats and reorders requests."""

import http.client
import random
import threading
from collections import Counter

from harness import Sink

HELD = 20


class BadProxy(Sink):
    """It answers 200 to everything, so the sender repeats nothing and only the feed has what was dropped."""

    def __init__(self, ports, seed):
        super().__init__()
        self.ports = ports
        self.chance = random.Random(seed)
        self.lock = threading.Lock()
        self.held = []
        # How many were dropped and repeated, and how the workers answered.
        self.counts = Counter()
        self.answer = self.mistreat

    def mistreat(self, hit):
        with self.lock:
            fate = self.chance.choices(["dropped", "passed", "repeated"], [1, 17, 2])[0]
            self.counts[fate] += 1
            self.held += [hit] * {"dropped": 0, "passed": 1, "repeated": 2}[fate]
            self.chance.shuffle(self.held)
            due = [(one, self.chance.choice(self.ports)) for one in self.held[HELD:]]
            del self.held[HELD:]
        for one, port in due:
            outcome = forward(one, port)
            with self.lock:
                self.counts[outcome] += 1
        return 200, b""


def forward(hit, port):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
    try:
        connection.request("POST", "/webhooks", hit.body, dict(hit.headers))
        return connection.getresponse().status
    except (OSError, http.client.HTTPException):
        return "unanswered"
    finally:
        connection.close()
