"""Gaps, failures and several workers."""

import multiprocessing
import random
import sys
import threading
import time
import tracemalloc

import pytest
from tallyhook_receiver import Behind, Hole, MemoryStore

from sender import envelope, eventually, signed

NEVER = 3600


def started(make, feed, **options):
    """A receiver whose first look at the feed is over."""
    asked = len(feed.queries)
    receiver = make(**options)
    receiver.start()
    eventually(lambda: len(feed.queries) > asked)
    return receiver


@pytest.mark.parametrize("workers", [1, 2])
def test_reordering_alone_asks_nothing_of_the_feed(make, feed, handled, workers):
    store = MemoryStore()
    receivers = [started(make, feed, store=store, patience=NEVER, tail_check=NEVER) for _ in range(workers)]
    chance = random.Random(1)
    for number in chance.sample(range(1, 61), 60) * 2:
        chance.choice(receivers).accept(*signed(envelope(number)))
    eventually(lambda: len(handled) >= 60)
    assert handled == list(range(1, 61))
    assert len(feed.queries) == workers


def test_a_gap_is_fetched_when_patience_ends(make, feed, handled):
    receiver = started(make, feed, patience=0.1, tail_check=NEVER)
    feed.add_through(500)
    receiver.accept(*signed(envelope(500)))
    eventually(lambda: len(handled) >= 500)
    assert handled == list(range(1, 501))
    assert [query["after"] for query in feed.queries] == ["0", "0", "200", "400"]


def test_a_lost_tail_is_found(make, feed, handled):
    started(make, feed, patience=NEVER, tail_check=0.1)
    feed.add_through(2)
    eventually(lambda: handled == [1, 2])


def test_a_failed_event_is_tried_again_before_any_other(make, feed):
    tries = []
    errors = []
    store = MemoryStore()

    def handle(event, _):
        tries.append((event.increment_id, store.position("acme/sub_1"), dict(event.data)))
        event.data["spoilt"] = True
        if len(tries) == 1:
            raise KeyError("no such invoice")
        if len(tries) == 2:
            sys.exit()

    def on_error(error):
        errors.append(type(error))
        raise OSError("nor does the alarm work")

    feed.add_through(2)
    make(handle, store, on_error=on_error).start()
    eventually(lambda: len(tries) == 4)
    assert tries == [(1, 0, {}), (1, 0, {}), (1, 0, {}), (2, 1, {})]
    assert errors == [KeyError, SystemExit]


def test_what_does_not_fit_in_memory_is_fetched_later(make, feed, handled):
    receiver = started(make, feed, patience=NEVER, tail_check=NEVER, buffer_bytes=500_000)
    feed.add(*(envelope(number, f'"{"x" * 100_000}"') for number in range(1, 61)))
    feed.page = 5
    tracemalloc.start()
    for number in range(60, 1, -1):
        receiver.accept(*signed(feed.events[number]))
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    receiver.catch_up()
    assert kept < 1_500_000
    assert handled == list(range(1, 61))


def test_a_hole_is_logged_unless_the_user_takes_it(make, feed, handled, caplog):
    feed.holes = [{"first": 1, "last": 4, "reason": "expired"}]
    feed.add(envelope(5))
    store = MemoryStore()
    with pytest.raises(ZeroDivisionError):
        make(store=store, on_hole=lambda *_: 1 / 0).catch_up()
    assert store.position("acme/sub_1") == 0
    make(store=store).catch_up()
    assert handled == [5]
    assert caplog.messages == ["acme/sub_1: the numbers from 1 to 4 name no event (expired)"]


def test_an_event_that_arrived_is_kept_out_of_a_hole(make, feed, handled):
    feed.holes = [{"first": 1, "last": 5, "reason": "redis_lost"}]
    feed.head = 5
    receiver = make(on_hole=lambda hole, _: handled.append(hole))
    receiver.accept(*signed(envelope(3)))
    receiver.catch_up()
    assert handled == [Hole(1, 2, "redis_lost"), 3, Hole(4, 5, "redis_lost")]


def test_a_sender_that_started_over_is_reported_until_the_user_does_too(make, feed, handled):
    errors = []
    receiver = make(on_error=errors.append, tail_check=0.1)
    feed.add_through(3)
    receiver.catch_up()
    feed.events = {1: envelope(1)}
    feed.head = 1
    receiver.start()
    eventually(lambda: len(errors) >= 2)
    assert {(type(error), error.head, error.position) for error in errors} == {(Behind, 1, 3)}
    receiver.start_over()
    eventually(lambda: handled == [1, 2, 3, 1])


def test_a_handler_may_stop_its_receiver_but_not_wait_for_it(make, feed, handled):
    def handle(event, _):
        with pytest.raises(RuntimeError, match="its own receiver"):
            receiver.catch_up()
        handled.append(event.increment_id)
        receiver.stop()

    feed.add_through(2)
    receiver = make(handle)
    receiver.run()
    assert handled == [1]


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_fork_waits_for_the_event_in_hand_and_the_child_handles_its_own_requests(make, feed, handled):
    began = threading.Event()

    def handle(event, _):
        began.set()
        time.sleep(0.2)
        handled.append(event.increment_id)

    def child():
        receiver.accept(*signed(envelope(2)))
        eventually(lambda: handled == [1, 2])

    receiver = started(make, feed, handle=handle, tail_check=NEVER)
    receiver.accept(*signed(envelope(1)))
    assert began.wait(60)
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    assert (process.exitcode, handled) == (0, [1])
