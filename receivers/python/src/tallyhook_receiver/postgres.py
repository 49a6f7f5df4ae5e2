"""A store that moves the position in the handler's own PostgreSQL transaction. It needs the extra `postgres`."""

import logging
import os
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo
from psycopg.pq import TransactionStatus
from psycopg.rows import tuple_row

from ._store import Move
from ._text import trim

__all__ = ["SCHEMA", "Connection", "PostgresStore"]

Connection = psycopg.Connection[Any]

SCHEMA = """\
CREATE TABLE IF NOT EXISTS tallyhook_positions (
    subscription text PRIMARY KEY,
    position bigint NOT NULL DEFAULT 0,
    -- How many events have been handled.
    handled bigint NOT NULL DEFAULT 0,
    -- The events up to this count may come again under new numbers.
    repeats_through bigint NOT NULL DEFAULT 0
);
CREATE TABLE IF NOT EXISTS tallyhook_recent_ids (
    subscription text NOT NULL,
    event_id text NOT NULL,
    handled bigint NOT NULL,
    PRIMARY KEY (subscription, event_id),
    UNIQUE (subscription, handled)
);
"""

# Two sessions that create one table at once collide, even with IF NOT EXISTS. The key is "tallyhoo" in ASCII.
_LOCK_SCHEMA = "SELECT pg_advisory_xact_lock(8386103194289729391)"
_READ = "SELECT position FROM tallyhook_positions WHERE subscription = %s"
_ADD = "INSERT INTO tallyhook_positions (subscription) VALUES (%s) ON CONFLICT DO NOTHING"
# It locks the row, so another worker waits here and then finds that the position has moved.
_MOVE = """
    UPDATE tallyhook_positions
    SET position = %s, handled = handled + %s, repeats_through = CASE WHEN %s THEN handled ELSE repeats_through END
    WHERE subscription = %s AND position = %s
    RETURNING handled, repeats_through
"""
# The timeout comes first, since a worker that loses the race holds the lock too. A cursor WITH HOLD is read when its
# transaction commits, and this one then fails. So until it is closed, a handler's own COMMIT rolls everything back.
_GUARD = """
    SET TRANSACTION READ WRITE;
    SET LOCAL idle_in_transaction_session_timeout = {milliseconds};
    DECLARE tallyhook_guard CURSOR WITH HOLD FOR SELECT current_setting('a handler must not COMMIT')
"""
_UNGUARD = "CLOSE tallyhook_guard"
_IS_REPEAT = "SELECT 1 FROM tallyhook_recent_ids WHERE subscription = %s AND event_id = %s AND handled <= %s"
_REMEMBER = """
    INSERT INTO tallyhook_recent_ids (subscription, event_id, handled) VALUES (%s, %s, %s)
    ON CONFLICT (subscription, event_id) DO UPDATE SET handled = excluded.handled
"""
_FORGET = "DELETE FROM tallyhook_recent_ids WHERE subscription = %s AND handled <= %s"
_UNCOUNT = "UPDATE tallyhook_positions SET handled = handled - 1 WHERE subscription = %s"
_FORGET_EVERY = 100

# Without these, a server that vanishes is waited for for hours.
_DEFAULTS = {"connect_timeout": "10", "keepalives_idle": "15", "keepalives_interval": "5", "tcp_user_timeout": "60000"}

_log = logging.getLogger("tallyhook_receiver")
_OPEN: weakref.WeakSet[Connection] = weakref.WeakSet()


class PostgresStore:
    """Gives handlers a psycopg connection, inside the transaction that moves the position.

    It creates its tables if they are missing, and keeps nothing in a session, so it works behind PgBouncer.

    Args:
        database: A URL, or a function that opens a connection.
        remember: How many events' ids are kept for each subscription, to drop those that come again after a loss.
        idle_timeout: PostgreSQL ends a transaction that runs no statement for this many seconds, so that a frozen
            worker does not hold up the others. 0 sets no limit.
    """

    def __init__(
        self, database: str | Callable[[], Connection], *, remember: int = 100_000, idle_timeout: float = 60
    ) -> None:
        if remember < 1 or idle_timeout < 0:
            raise ValueError("remember must be at least 1, and idle_timeout cannot be negative")
        self._connect = _connector(database) if isinstance(database, str) else database
        self._remember = remember
        self._guard = _GUARD.format(milliseconds=round(idle_timeout * 1000))
        # By process, since a connection cannot be shared across a fork.
        self._idle: dict[int, list[Connection]] = {}

    def position(self, subscription: str) -> int:
        try:
            return self._position(subscription)
        except psycopg.OperationalError:
            # The server may have restarted while the connections were idle.
            self.close()
            return self._position(subscription)

    def advance(self, move: Move, work: Callable[[Connection], None]) -> bool:
        with self._connection() as connection:
            # After a handler's own ROLLBACK, psycopg begins another transaction, in which it must not write.
            connection.autocommit = False
            connection.read_only = True
            with connection.transaction():
                connection.execute(self._guard)
                moved = self._move(connection, move, work)
                _unguard(connection)
        return moved

    def close(self) -> None:
        """Closes the idle connections. The store opens another if it is used again."""
        for connection in self._idle.pop(os.getpid(), []):
            connection.close()

    def _move(self, connection: Connection, move: Move, work: Callable[[Connection], None]) -> bool:
        is_event = move.event_id is not None
        values = [move.after, int(is_event), move.repeats_follow, move.subscription, move.before]
        row = _query(connection, _MOVE, values)
        if row is None:
            return False
        handled, repeats_through = row
        if is_event and _is_repeat(connection, move, repeats_through):
            _query(connection, _UNCOUNT, [move.subscription])
            _log.info("%s: dropped event %d, a repeat of %s", move.subscription, move.after, move.event_id)
            return True
        # Before the handler, which may change the role or the search path.
        if is_event:
            self._remember_id(connection, move, handled)
        try:
            work(connection)
        except psycopg.Rollback as rollback:
            # psycopg would roll back without a word.
            raise RuntimeError("the handler rolled its transaction back") from rollback
        return True

    def _position(self, subscription: str) -> int:
        with self._connection() as connection:
            connection.autocommit = True
            connection.read_only = False
            try:
                row = _query(connection, _READ, [subscription])
            except psycopg.errors.UndefinedTable:
                row = None
                with connection.transaction():
                    connection.execute(_LOCK_SCHEMA)
                    connection.execute(SCHEMA)
            while row is None:
                _query(connection, _ADD, [subscription])
                row = _query(connection, _READ, [subscription])
            return int(row[0])

    def _remember_id(self, connection: Connection, move: Move, handled: int) -> None:
        _query(connection, _REMEMBER, [move.subscription, move.event_id, handled])
        if handled % _FORGET_EVERY == 0:
            _query(connection, _FORGET, [move.subscription, handled - self._remember])

    @contextmanager
    def _connection(self) -> Iterator[Connection]:
        connection = self._take()
        try:
            yield connection
        finally:
            if connection.info.transaction_status == TransactionStatus.IDLE:
                self._idle.setdefault(os.getpid(), []).append(connection)
            else:
                connection.close()

    def _take(self) -> Connection:
        with suppress(IndexError):
            return self._idle.get(os.getpid(), []).pop()
        connection = self._connect()
        # The user's function may have run a statement.
        connection.commit()
        # A prepared statement belongs to a session, which PgBouncer hands to others.
        connection.prepare_threshold = None
        _OPEN.add(connection)
        return connection


def _connector(url: str) -> Callable[[], Connection]:
    url = trim(url)
    if not url:
        raise ValueError("the database's URL is empty")
    try:
        given = conninfo_to_dict(url)
    except psycopg.ProgrammingError:
        # Its message would quote the password.
        raise ValueError("the database's URL is malformed") from None
    complete = make_conninfo(url, **{name: value for name, value in _DEFAULTS.items() if name not in given})
    return lambda: psycopg.connect(complete)


def _query(connection: Connection, statement: str, values: Sequence[object]) -> tuple[Any, ...] | None:
    """The first row, as a tuple whatever kind of row the user's connection makes."""
    with connection.cursor(row_factory=tuple_row) as cursor:
        cursor.execute(statement, values)
        return cursor.fetchone() if cursor.description else None


def _is_repeat(connection: Connection, move: Move, repeats_through: int) -> bool:
    if repeats_through == 0:
        return False
    return _query(connection, _IS_REPEAT, [move.subscription, move.event_id, repeats_through]) is not None


def _unguard(connection: Connection) -> None:
    try:
        connection.execute(_UNGUARD)
    except (psycopg.errors.InvalidCursorName, psycopg.errors.InFailedSqlTransaction):
        raise RuntimeError("the handler ended its transaction, ran CLOSE ALL, or caught a database error") from None


def _disown_connections() -> None:
    """While a child holds a copy of the socket, the server would not see the parent die, and would keep its lock."""
    for connection in list(_OPEN):
        with suppress(psycopg.Error, OSError), open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), connection.fileno(), inheritable=False)
    _OPEN.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_connections)
