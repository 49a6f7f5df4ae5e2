"""What an application calls."""

import asyncio
import logging
import os
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from typing import Generic, NamedTuple, TypeVar

from . import _body
from ._errors import FeedError, Refused
from ._event import Event, Hole, parse_request
from ._feed import Feed
from ._handlers import plain
from ._sequencer import Settings
from ._store import Store
from ._verifier import Headers, Verifier
from ._worker import Worker

T = TypeVar("T")

# With no background thread, how long a request may wait for earlier events, beyond `patience`.
_REQUEST_WAITS = 10
_log = logging.getLogger("tallyhook_receiver")


class Answer(NamedTuple):
    """What to reply to a request, in the order that Flask's and Starlette's responses take."""

    text: str
    status: int


class Receiver(Generic[T]):
    """Calls `handle(event, transaction)` for each of a subscription's events, once and in order.

    If `handle` raises, the position stays, and the same event is tried again after a pause.

    Args:
        handle: A plain function. It runs in the receiver's thread, and may block.
        store: Keeps the position, and makes the transaction.
        secret: As `Verifier` takes it. `run` needs none.
        feed_url: Ends in `/tenants/{tenant}/subscriptions/{id}/events`.
        feed_token: If none of these three is given, they are read from WEBHOOK_SECRET, WEBHOOK_FEED_URL and
            WEBHOOK_FEED_TOKEN.
        on_hole: Called like `handle`, for numbers that name no event any more. By default it logs a warning.
        on_error: Told of each failure that will be tried again. By default it logs.
        name: Gives this application a position of its own, apart from others' in the same store.
        background: If False, no thread is started, and a request is answered once its events are handled.
        patience: Seconds that a missing number may be merely late, before it is fetched.
        tail_check: After this many seconds with no event, the feed is asked whether the last ones were lost.
        tolerance: Seconds by which a request's time may differ from this machine's.
        buffer_bytes: Memory for events that wait for their turn. What does not fit is fetched later.
    """

    def __init__(
        self,
        handle: Callable[[Event, T], object],
        store: Store[T],
        *,
        secret: str | Iterable[str] | None = None,
        feed_url: str | None = None,
        feed_token: str | None = None,
        on_hole: Callable[[Hole, T], object] | None = None,
        on_error: Callable[[BaseException], object] | None = None,
        name: str | None = None,
        background: bool = True,
        patience: float = 2,
        tail_check: float = 30,
        tolerance: float = 300,
        buffer_bytes: int = 16 << 20,
    ) -> None:
        # All or none, so that one subscription's token is never sent to another's feed.
        if secret is None and feed_url is None and feed_token is None:
            secret = os.environ.get("WEBHOOK_SECRET") or None
            feed_url = os.environ.get("WEBHOOK_FEED_URL")
            feed_token = os.environ.get("WEBHOOK_FEED_TOKEN")
        if feed_url is None or feed_token is None:
            raise ValueError("give both feed_url and feed_token, or set WEBHOOK_FEED_URL and WEBHOOK_FEED_TOKEN")
        if not all(number >= 0 for number in (patience, tail_check, tolerance, buffer_bytes)):
            raise ValueError("patience, tail_check, tolerance and buffer_bytes cannot be negative")
        feed = Feed(feed_url, feed_token)
        self._settings = Settings(
            subscription=f"{feed.subscription()}/{name}" if name else feed.subscription(),
            store=store,
            feed=feed,
            handle=plain("handle", handle),
            on_hole=plain("on_hole", on_hole or self._log_hole),
            patience=patience,
            tail_check=tail_check,
            buffer_bytes=buffer_bytes,
        )
        self._verifier = None if secret is None else Verifier(secret, tolerance=tolerance)
        self._on_error = plain("on_error", on_error or self._log_error)
        self._background = background
        self._stopped = False
        self._workers: dict[int, Worker[T]] = {}

    def __repr__(self) -> str:
        return f"<Receiver {self._settings.subscription}>"

    def accept(self, body: bytes, headers: Headers) -> None:
        """Takes in a request, or raises `Refused`. It waits for nothing, unless `background` is False.

        Answer 2xx when it returns: should this process die before it handles the events, the feed has them.
        """
        self._need_verifier().verify(body, headers)
        try:
            events = parse_request(body)
        except ValueError:
            raise Refused("body", "the body is not a standard envelope") from None
        worker = self._worker()
        worker.offer(events)
        if not self._background:
            last = max((event.increment_id for event in events), default=0)
            worker.reach(last, self._settings.patience + _REQUEST_WAITS)
        elif not self._stopped:
            worker.start(polls=False)

    def answer(self, body: bytes | _body.Readable, headers: Headers) -> Answer:
        """Like `accept`, but it also takes a stream, which it reads up to a limit, and returns the reply."""
        try:
            self.accept(_body.read(body), headers)
        except Refused as refusal:
            return Answer(str(refusal), refusal.status)
        except Exception as error:
            if self._background:
                raise
            self._worker().report(error)
            return Answer("the receiver failed, and its log says why", 500)
        return Answer("", 200)

    async def answer_async(self, body: bytes | AsyncIterable[bytes], headers: Headers) -> Answer:
        """`answer` for asyncio. It never blocks the event loop."""
        try:
            whole = await _body.read_async(body)
        except Refused as refusal:
            return Answer(str(refusal), refusal.status)
        return await asyncio.to_thread(self.answer, whole, headers)

    def start(self) -> None:
        """Starts the thread that handles events. It first fetches what was missed while the receiver was away.

        In a process that is forked afterwards, the first request starts another.
        """
        self._need_verifier()
        self._stopped = False
        if self._background:
            self._worker().start(polls=False)

    def run(self) -> None:
        """Receives from the feed alone, with no public URL, until `stop` is called or Ctrl-C is pressed."""
        self._stopped = False
        stopped = self._worker().start(polls=True)
        try:
            # Windows does not interrupt a wait that has no timeout.
            while not stopped.wait(1):
                pass
        finally:
            self.stop()

    def stop(self, timeout: float = 30) -> None:
        """Handles no more events, and waits up to `timeout` seconds for the one in hand."""
        self._stopped = True
        self._worker().stop(timeout)

    @asynccontextmanager
    async def lifespan(self, _app: object = None) -> AsyncIterator[None]:
        """Starts and stops with an application: `FastAPI(lifespan=receiver.lifespan)`."""
        self.start()
        try:
            yield
        finally:
            await asyncio.to_thread(self.stop)

    def catch_up(self) -> None:
        """Handles all that the feed has now, in the calling thread. It raises the first failure."""
        self._worker().catch_up()

    def start_over(self) -> None:
        """Sets the position back to 0, for every worker. This is the remedy for `Behind`."""
        self._worker().start_over()

    def _worker(self) -> Worker[T]:
        # Threads do not survive a fork, so each process has its own.
        process = os.getpid()
        if process not in self._workers:
            self._workers.setdefault(process, Worker(self._settings, self._on_error))
        return self._workers[process]

    def _need_verifier(self) -> Verifier:
        if self._verifier is None:
            raise ValueError("webhooks need a secret: give `secret` with the feed's settings, or set WEBHOOK_SECRET")
        return self._verifier

    def _log_hole(self, hole: Hole, _transaction: T) -> None:
        name = self._settings.subscription
        _log.warning("%s: the numbers from %d to %d name no event (%s)", name, hole.first, hole.last, hole.reason)

    def _log_error(self, error: BaseException) -> None:
        trace = None if isinstance(error, FeedError) else error
        _log.error("%s: will try again after: %s", self._settings.subscription, error, exc_info=trace)
