"""Reading the feed, and receiving from it alone."""

import threading
import time
import traceback

import pytest
from tallyhook_receiver import FeedError

from sender import SECRET, TOKEN, Feed, envelope, eventually, signed


def test_a_redirect_is_not_followed(make, feed):
    with Feed() as elsewhere:
        feed.answer = lambda _: (307, "", {"Location": f"{elsewhere.url}?after=0&limit=1"})
        with pytest.raises(FeedError, match="redirects are not followed"):
            make().catch_up()
        elsewhere.shutdown()
    assert elsewhere.queries == []


def test_no_secret_shows_even_if_the_server_quotes_it(make, caplog):
    token = "a-token-that-is-" + "wrong"
    receiver = make(feed_token=token)
    with pytest.raises(FeedError, match=r"401: what is Bearer \[token\]") as raised:
        receiver.catch_up()
    receiver.start()
    eventually(lambda: "401" in caplog.text)
    shown = f"{traceback.format_exception(raised.value)} {caplog.text} {receiver!r} {vars(receiver)}"
    assert raised.value.status == 401
    assert token not in shown
    assert SECRET.removeprefix("whsec_") not in shown


@pytest.mark.parametrize(
    ("status", "body"),
    [
        (200, f"<html>{TOKEN}</html>"),
        (200, '{"data": [], "head": 5}'),
        (200, f'{{"data": [{envelope(2)}], "head": 2}}'),
        (200, f'{{"data": [{envelope(1)}], "head": 1'),
        (410, '{"detail": "gone"}'),
        (410, '{"oldest": 1}'),
        (503, ""),
    ],
)
def test_an_answer_that_makes_no_sense_moves_nothing(make, feed, handled, status, body):
    feed.answer = lambda _: (status, body, {})
    with pytest.raises(FeedError) as raised:
        make(on_hole=lambda hole, _: handled.append(hole)).catch_up()
    assert handled == []
    assert TOKEN not in str(raised.value)


def test_an_answer_is_read_up_to_a_limit(make, feed):
    feed.answer = lambda _: (200, " " * (33 << 20), {})
    with pytest.raises(FeedError, match="too large"):
        make().catch_up()


def test_requests_are_handled_while_the_feed_is_away(make, feed, handled):
    errors = []
    feed.answer = lambda _: (503, "", {})
    receiver = make(on_error=errors.append)
    receiver.start()
    eventually(lambda: len(errors) >= 3)
    assert feed.queries[2]["at"] - feed.queries[0]["at"] > 0.5
    receiver.accept(*signed(envelope(1)))
    eventually(lambda: handled == [1])
    feed.add_through(2)
    feed.answer = feed.usual_answer
    eventually(lambda: handled == [1, 2])


def test_from_the_feed_alone_it_waits_and_stops_in_a_long_poll(make, feed, handled):
    waiting = threading.Semaphore(0)
    published = threading.Semaphore(0)

    def hold(query):
        waiting.release()
        published.acquire(timeout=120)
        return feed.usual_answer(query)

    feed.answer = hold
    receiver = make(secret=None)
    running = threading.Thread(target=receiver.run)
    running.start()
    for number in (1, 2):
        assert waiting.acquire(timeout=60)
        feed.add_through(number)
        published.release()
    assert waiting.acquire(timeout=60)
    receiver.stop()
    running.join(20)
    assert not running.is_alive()
    assert handled == [1, 2]
    assert [(query["after"], query["wait"]) for query in feed.queries] == [("0", "30s"), ("1", "30s")]
    published.release()


def test_it_does_not_spin_on_a_server_that_answers_at_once(make, feed):
    began = time.monotonic()
    threading.Thread(target=make(secret=None).run).start()
    eventually(lambda: len(feed.queries) >= 3)
    assert time.monotonic() - began > 1.9
