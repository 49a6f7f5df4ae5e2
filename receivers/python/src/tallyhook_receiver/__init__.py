"""Receive Tallyhook's webhooks: each event once, in order, with no gap.

`Receiver` does it all. It keeps its position in a `Store`, such as `tallyhook_receiver.postgres.PostgresStore`.
`Verifier` also works alone.
"""

from ._errors import Behind, FeedError, Refused
from ._event import Event, Hole
from ._receiver import Answer, Receiver
from ._store import MemoryStore, Move, Store
from ._verifier import Verifier

__all__ = [
    "Answer",
    "Behind",
    "Event",
    "FeedError",
    "Hole",
    "MemoryStore",
    "Move",
    "Receiver",
    "Refused",
    "Store",
    "Verifier",
]
