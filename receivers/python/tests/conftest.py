import pytest
from tallyhook_receiver import MemoryStore, Receiver

from sender import SECRET, TOKEN, Feed


@pytest.fixture
def feed():
    with Feed() as server:
        yield server
        server.shutdown()


@pytest.fixture
def handled():
    """The numbers that the default handler has been given."""
    return []


@pytest.fixture
def make(feed, handled):
    """Makes receivers for `feed`, and stops them after the test."""
    made = []

    def record(event, _transaction):
        handled.append(event.increment_id)

    def make_one(handle=record, store=None, **options):
        defaults = {"secret": SECRET, "feed_url": feed.url, "feed_token": TOKEN}
        made.append(Receiver(handle, store or MemoryStore(), **defaults | options))
        return made[-1]

    yield make_one
    for receiver in made:
        receiver.stop()
