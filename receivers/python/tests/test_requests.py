"""What a receiver accepts, from requests and from its user."""

import asyncio
import io
import threading

import pytest
from tallyhook_receiver import MemoryStore, Receiver

from sender import SECRET, TOKEN, envelope, eventually, signed

OTHER = "whsec_" + "b3RoZXIgc2VjcmV0" * 2


@pytest.mark.parametrize("secrets", [[OTHER, SECRET], f"{OTHER} {SECRET}"])
def test_any_of_several_secrets_will_do(make, secrets):
    receiver = make(secret=secrets)
    assert [receiver.answer(*signed(envelope(1), secret)).status for secret in (SECRET, OTHER)] == [200, 200]
    assert receiver.answer(*signed(envelope(1), "whsec_AAAA")) == ("no signature matches", 401)


@pytest.mark.parametrize(
    "body",
    ["", "[]", "{}", "{", '{"events": 1}', '{"events": [{}]}', envelope("1.5"), envelope('"1"'), envelope(1) + "}"],
)
def test_a_signed_body_that_is_no_envelope_gets_400(make, body):
    assert make().answer(*signed(body)).status == 400


def test_a_body_that_was_decoded_or_parsed_is_explained(make):
    body, headers = signed(envelope(1))
    for wrong in (body.decode(), {"id": "evt_1"}):
        with pytest.raises(TypeError, match="the request's bytes"):
            make().answer(wrong, headers)


def test_a_stream_is_read_up_to_a_limit(make):
    body, headers = signed(envelope(1))
    large = io.BytesIO(bytes(30 << 20))

    async def endless():
        while True:
            yield bytes(1 << 20)

    assert make().answer(io.BytesIO(body), headers).status == 200
    assert make().answer(large, headers).status == 413
    assert large.tell() < 21 << 20
    assert asyncio.run(make().answer_async(endless(), headers)).status == 413


def test_payloads_that_python_finds_hard_hold_up_nothing(make):
    deep = "[" * 100_000 + '"]"' + "]" * 100_000
    events = []
    receiver = make(lambda event, _: events.append(event), background=False)
    receiver.accept(*signed(f'{{"events": [{envelope(1, deep)}, {envelope(2, "1" + "0" * 5000)}]}}'))
    assert events[0].raw_data == deep
    assert events[1].data == 10**5000


def test_a_slow_handler_holds_up_neither_requests_nor_the_event_loop(make):
    began = threading.Event()
    release = threading.Event()
    done = []

    def handle(event, _):
        began.set()
        assert release.wait(60)
        done.append(event.increment_id)

    async def serve(receiver):
        async with receiver.lifespan():
            assert await receiver.answer_async(*signed(envelope(1))) == ("", 200)
            assert await asyncio.to_thread(began.wait, 60)
            assert await receiver.answer_async(*signed(envelope(2))) == ("", 200)
            assert done == []
            receiver.stop(timeout=0)
            asyncio.get_running_loop().call_later(0.2, release.set)

    asyncio.run(serve(make(handle)))
    assert done == [1], "stopping waits for the event in hand, and takes no other"


def test_an_async_handler_is_refused(make, feed):
    async def coroutine(*_):
        pass

    def generator(*_):
        yield

    store = MemoryStore()
    feed.add_through(1)
    for function in (coroutine, generator):
        for role in ("handle", "on_hole", "on_error"):
            with pytest.raises(TypeError, match=f"{role} must be a plain function"):
                make(**{role: function})
        with pytest.raises(TypeError, match="must be a plain function"):
            make(lambda *_, hidden=function: hidden(), store).catch_up()
    assert store.position("acme/sub_1") == 0


@pytest.mark.parametrize(
    "options",
    [
        {"secret": "hidden"},
        {"secret": "whsec_hidden!"},
        {"secret": "whsk_hidden"},
        {"secret": "whpk_hidden"},
        {"secret": ""},
        {"feed_token": "hidden\nmore"},
        {"feed_token": None},
        {"feed_url": "hidden"},
        {"feed_url": "file:///hidden/tenants/a/subscriptions/b/events"},
        {"feed_url": "http://user:hidden@127.0.0.1/v1/tenants/a/subscriptions/b/events"},
        {"feed_url": "http://127.0.0.1/v1/tenants/a/subscriptions/b/events?token=hidden"},
        {"feed_url": "http://127.0.0.1/hidden"},
        {"patience": -1},
    ],
)
def test_a_bad_setting_is_refused_and_not_quoted(make, options):
    with pytest.raises(ValueError) as raised:
        make(**options)
    assert "hidden" not in str(raised.value)


def test_the_environment_gives_all_three_settings_or_none(feed, handled, monkeypatch):
    monkeypatch.setenv("WEBHOOK_FEED_URL", feed.url)
    monkeypatch.setenv("WEBHOOK_FEED_TOKEN", TOKEN)
    monkeypatch.delenv("WEBHOOK_SECRET", raising=False)
    feed.add_through(1)
    receiver = Receiver(lambda event, _: handled.append(event.id), MemoryStore())
    receiver.catch_up()
    assert handled == ["evt_1"]
    with pytest.raises(ValueError, match="need a secret"):
        receiver.start()
    with pytest.raises(ValueError, match="give both"):
        Receiver(print, MemoryStore(), feed_url=feed.url)


def test_with_no_background_a_request_is_answered_once_it_is_handled(make, feed, handled):
    feed.add_through(3)
    threads = set()

    def handle(event, _):
        threads.add(threading.current_thread())
        handled.append(event.increment_id)

    receiver = make(handle, background=False)
    receiver.start()
    assert receiver.answer(*signed(envelope(3))).status == 200
    assert handled == [1, 2, 3]
    assert threads == {threading.current_thread()}


def test_a_receiver_starts_again_after_a_stop(make, feed, handled):
    receiver = make()
    receiver.stop()
    feed.add_through(1)
    receiver.start()
    eventually(lambda: handled == [1])


def test_with_no_background_a_failure_is_reported_and_answered_with_500(make):
    errors = []
    receiver = make(lambda *_: 1 / 0, background=False, on_error=errors.append)
    assert receiver.answer(*signed(envelope(1))).status == 500
    assert [type(error) for error in errors] == [ZeroDivisionError]


def test_a_stop_ends_catching_up(make, feed, handled):
    def handle(event, _):
        handled.append(event.increment_id)
        receiver.stop()

    feed.add_through(3)
    receiver = make(handle)
    receiver.catch_up()
    assert handled == [1]
