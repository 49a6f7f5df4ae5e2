"""The PostgreSQL store, on the servers that TEST_POSTGRES_URL and TEST_PGBOUNCER_URL name."""

import os
import signal
import subprocess
import sys
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psycopg
import pytest
from psycopg.rows import dict_row
from tallyhook_receiver import Move
from tallyhook_receiver.postgres import SCHEMA, PostgresStore

from sender import SECRET, TOKEN, envelope, eventually

# The parent dies in its transaction, and leaves a child that was forked while the connection was open.
FORKS = """
import os, signal, sys
from tallyhook_receiver import Move
from tallyhook_receiver.postgres import PostgresStore

store = PostgresStore(sys.argv[1], idle_timeout=0)
store.position("a")
if os.fork() == 0:
    sys.stdin.readline()
    print(store.advance(Move("a", 0, 1), lambda db: db.execute("SELECT 1")), store.position("a"), flush=True)
else:
    store.advance(Move("a", 0, 1), lambda db: os.kill(os.getpid(), signal.SIGKILL))
"""


def query(url, statement):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return [row[0] for row in cursor] if cursor.description else None


def beside(url, variable):
    """The same database, through that variable's server."""
    return f"{os.environ[variable].rpartition('/')[0]}/{url.rpartition('/')[2]}"


def insert(event, db):
    db.execute("INSERT INTO events (id) VALUES (%s)", [event.id])


def ids(url):
    return query(url, "SELECT id FROM events ORDER BY arrival")


@pytest.fixture
def url():
    name = f"test_{uuid.uuid4().hex}"
    query(os.environ["TEST_POSTGRES_URL"], f"CREATE DATABASE {name}")
    made = beside(name, "TEST_POSTGRES_URL")
    query(made, "CREATE TABLE events (id text, arrival serial)")
    return made


@pytest.mark.parametrize("server", ["TEST_POSTGRES_URL", "TEST_PGBOUNCER_URL"])
def test_workers_that_start_together_handle_each_event_once(make, feed, url, server):
    feed.add_through(100)
    together = threading.Barrier(4)

    def work(_):
        receiver = make(insert, PostgresStore(beside(url, server)))
        together.wait()
        receiver.catch_up()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert ids(url) == [f"evt_{number}" for number in range(1, 101)]


def raises(db):
    raise RuntimeError("no such invoice")


def hides_an_error(db):
    with suppress(psycopg.Error):
        db.execute("SELECT 1 / 0")


def raises_rollback(db):
    raise psycopg.Rollback


def writes_after_a_rollback(db):
    for statement in ("ROLLBACK", "BEGIN", "INSERT INTO events VALUES ('stray')", "COMMIT"):
        db.execute(statement)


@pytest.mark.parametrize(
    "fault",
    [
        raises,
        hides_an_error,
        raises_rollback,
        lambda db: db.execute("ROLLBACK"),
        lambda db: db.execute("ROLLBACK; BEGIN; INSERT INTO events VALUES ('stray')"),
        writes_after_a_rollback,
        lambda db: db.execute("COMMIT"),
        lambda db: db.commit(),
        lambda db: db.execute("SELECT pg_terminate_backend(pg_backend_pid())"),
    ],
)
def test_a_failed_handler_leaves_neither_its_writes_nor_a_new_position(make, feed, url, fault):
    def handle(event, db):
        insert(event, db)
        fault(db)

    feed.add_through(1)
    store = PostgresStore(url)
    with pytest.raises((RuntimeError, psycopg.Error)):
        make(handle, store).catch_up()
    assert (ids(url), store.position("acme/sub_1")) == ([], 0)
    make(insert, store).catch_up()
    assert ids(url) == ["evt_1"]


def test_subscriptions_share_a_database(make, feed, url):
    feed.add_through(1)
    store = PostgresStore(lambda: psycopg.connect(url, row_factory=dict_row))
    make(insert, store).catch_up()
    make(insert, store, feed_url=feed.url.replace("sub_1", "sub_2")).catch_up()
    make(insert, store, name="audit").catch_up()
    make(insert, store, name="audit", feed_url=feed.url.replace("sub_1", "sub_2")).catch_up()
    make(insert, store, feed_url=feed.url.replace("/v1", "/moved/v1")).catch_up()
    assert ids(url) == ["evt_1"] * 4


@pytest.mark.parametrize(("reason", "after_hole"), [("redis_lost", "cc"), ("expired", "bcac")])
def test_ids_from_before_a_loss_are_dropped_and_no_others(make, feed, url, reason, after_hole):
    numbers = [1, 2, 3, 10, 11, 12, 13]
    feed.add(*(envelope(number, event_id=name) for number, name in zip(numbers, "aabbcac", strict=True)))
    feed.holes = [{"first": 4, "last": 9, "reason": reason}]
    store = PostgresStore(url)
    make(insert, store, on_hole=lambda _, db: db.execute("INSERT INTO events VALUES ('-')")).catch_up()
    assert "".join(ids(url)) == f"aab-{after_hole}"
    assert store.position("acme/sub_1") == 13


def test_after_starting_over_what_was_handled_is_dropped(make, feed, url):
    feed.add_through(3)
    receiver = make(insert, PostgresStore(url))
    receiver.catch_up()
    feed.events = {1: envelope(1, event_id="evt_3"), 2: envelope(2, event_id="new")}
    feed.head = 2
    receiver.start_over()
    receiver.catch_up()
    assert ids(url) == ["evt_1", "evt_2", "evt_3", "new"]


def test_only_the_latest_ids_are_kept(make, feed, url):
    feed.add_through(200)
    make(insert, PostgresStore(url, remember=2)).catch_up()
    assert query(url, "SELECT event_id FROM tallyhook_recent_ids ORDER BY handled") == ["evt_199", "evt_200"]


def test_a_role_that_may_not_create_tables_uses_those_of_a_migration(make, feed, url):
    role = f"role_{uuid.uuid4().hex}"
    query(url, f"{SCHEMA} CREATE ROLE {role}; REVOKE CREATE ON SCHEMA public FROM PUBLIC")
    query(url, f"GRANT SELECT, INSERT, UPDATE, DELETE ON tallyhook_positions, tallyhook_recent_ids TO {role}")
    feed.add_through(1)
    store = PostgresStore(f"{url}?options=-crole%3D{role}")
    users = []
    make(lambda _, db: users.extend(db.execute("SELECT current_user").fetchone()), store).catch_up()
    assert users == [role]


def test_a_frozen_worker_loses_its_turn(make, feed, url):
    feed.add_through(1)

    def freeze(event, db):
        insert(event, db)
        make(insert, PostgresStore(url)).catch_up()

    with pytest.raises(psycopg.Error):
        make(freeze, PostgresStore(url, idle_timeout=1)).catch_up()
    assert ids(url) == ["evt_1"]


def test_a_worker_that_lost_the_race_and_froze_loses_its_turn_too(url):
    class Freezes(psycopg.Cursor):
        def fetchone(self):
            if self.statusmessage == "UPDATE 0":
                assert PostgresStore(f"{url}?options=-clock_timeout%3D20s").advance(Move("a", 1, 2), lambda _: None)
            return super().fetchone()

    loser = PostgresStore(lambda: psycopg.connect(url, cursor_factory=Freezes), idle_timeout=1)
    winner = PostgresStore(url)
    winner.position("a")
    losing = []
    with ThreadPoolExecutor(1) as pool:

        def race(_):
            losing.append(pool.submit(loser.advance, Move("a", 0, 1), lambda _: None))
            eventually(lambda: query(url, "SELECT 1 FROM pg_locks WHERE NOT granted"))

        winner.advance(Move("a", 0, 1), race)
    assert (isinstance(losing[0].exception(), psycopg.Error), winner.position("a")) == (True, 2)


def test_a_handler_may_change_its_role_and_search_path_and_use_savepoints(make, feed, url):
    def connect():
        connection = psycopg.connect(url)
        connection.execute("SET application_name = 'billing'")
        return connection

    def handle(event, db):
        with suppress(psycopg.Error), db.transaction():
            db.execute("SELECT 1 / 0")
        insert(event, db)
        db.execute("SET LOCAL search_path = nowhere; SET LOCAL ROLE pg_monitor")

    feed.add_through(2)
    make(handle, PostgresStore(connect)).catch_up()
    assert ids(url) == ["evt_1", "evt_2"]


def test_settings_may_come_from_files_with_a_byte_order_mark_and_crlf(make, feed, url):
    settings = {"secret": SECRET, "feed_url": feed.url, "feed_token": TOKEN}
    saved = {name: f"\ufeff{value}\r\n" for name, value in settings.items()}
    feed.add_through(1)
    make(insert, PostgresStore(f"\ufeff{url}\r\n"), **saved).catch_up()
    assert ids(url) == ["evt_1"]


def test_a_connection_that_was_cut_while_idle_is_replaced(url):
    store = PostgresStore(url)
    store.position("a")
    others = "FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"
    eventually(lambda: not query(url, f"SELECT pg_terminate_backend(pid) {others}"))
    assert store.position("a") == 0


def test_a_forked_child_neither_uses_nor_keeps_its_parent_s_connection(url):
    command = [sys.executable, "-c", FORKS, f"{url}?options=-clock_timeout%3D20s"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as parent:
        assert parent.wait(60) == -signal.SIGKILL
        assert parent.communicate("\n", timeout=60)[0] == "True 1\n"


def test_a_malformed_url_is_not_quoted():
    with pytest.raises(ValueError) as raised:
        PostgresStore("postgres//user:hidden@127.0.0.1")
    assert "hidden" not in str(raised.value)
