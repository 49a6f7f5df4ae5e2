"""The Python and TypeScript receivers, installed from a wheel and a tarball, against the running product."""

import itertools
import json
import random
import re
import subprocess
import sys

import pytest
import requests

from bad_proxy import BadProxy
from database import Database, PgBouncer, query
from harness import PROGRAM, ROOT, Product, code_blocks, eventually
from installed import COMMANDS, PYTHON, Example, Installation

NAMES = (f"receiver-{count}" for count in itertools.count())
SERVERS = {"python": ["fastapi_app.py", "flask_app.py"], "typescript": ["express.mjs", "fetch.mjs"]}
# Each prints every event's number, whether it is erased, and its payload as the language sees it.
READERS = {
    "python": [
        sys.executable,
        "-c",
        """from tallyhook_receiver import MemoryStore, Receiver
Receiver(lambda event, _: print(event.increment_id, event.erased, event.data), MemoryStore()).catch_up()""",
    ],
    "typescript": [
        "node",
        "--input-type=module",
        "--eval",
        """import { MemoryStore, Receiver } from "tallyhook-receiver";
const handle = (event) => console.log(event.incrementId, event.erased, event.data);
await new Receiver({ handle, store: new MemoryStore() }).catchUp();""",
    ],
}
LARGE = "9007199254740993"


@pytest.fixture(scope="module")
def installation(tmp_path_factory):
    return Installation(tmp_path_factory.mktemp("installed"))


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    """The receivers' server."""
    with Database(tmp_path_factory.mktemp("receiving")) as running:
        yield running


@pytest.fixture(scope="module")
def bouncer(tmp_path_factory, database):
    with PgBouncer(tmp_path_factory.mktemp("bouncer"), database) as running:
        yield running


@pytest.fixture(scope="module")
def outbox(tmp_path_factory):
    """The URL of the sending application's database."""
    with Database(tmp_path_factory.mktemp("sending")) as running:
        query(running.url, subprocess.check_output([PROGRAM, "outbox", "schema"], text=True))
        yield running.url


@pytest.fixture(scope="module")
def product(tmp_path_factory, outbox):
    with Product(tmp_path_factory.mktemp("dev"), outbox_url=outbox) as running:
        yield running


class Customer:
    """A tenant with one subscription, and a database with the table that the examples write to."""

    def __init__(self, product, database, url, **options):
        self.product = product
        self.name = next(NAMES)
        self.subscription = product.subscribe(self.name, **({"url": url} if url else {}), **options)
        self.path = f"/tenants/{self.name}/subscriptions/{self.subscription['id']}"
        self.database_url = database.create(self.name)
        query(self.database_url, code_blocks("receiving.md", "sql")[0])
        query(self.database_url, "ALTER TABLE events ADD arrival serial")
        self.settings = {
            "WEBHOOK_SECRET": self.subscription["secret"],
            "WEBHOOK_FEED_URL": f"{product.url}/v1{self.path}/events",
            "WEBHOOK_FEED_TOKEN": self.subscription["feed_token"],
            "DATABASE_URL": self.database_url,
        }

    def publish(self, payload):
        return self.product.publish(self.name, "invoice.paid", payload)

    def wait_for_rows(self, count):
        enough = "SELECT 1 FROM events HAVING count(*) >= %s"
        eventually(f"{count} rows", lambda: query(self.database_url, enough, [count]))

    def rows(self):
        return query(self.database_url, "SELECT number, data::text FROM events ORDER BY arrival")

    def wait_for_delivery(self, number):
        """The feed would hide it if the receiver refused a request."""
        path = f"{self.path}/deliveries?after={number - 1}&limit=1&status=delivered"
        found = eventually(f"delivery {number}", lambda: self.product.call("GET", path)["data"])
        assert found[0]["increment_id"] == number
        self.wait_for_rows(number)


def test_the_python_package_s_own_tests(installation, database, bouncer):
    servers = {"TEST_POSTGRES_URL": database.url, "TEST_PGBOUNCER_URL": bouncer.url}
    printed = installation.run(*PYTHON, "pytest", "-q", "python/tests", **servers)
    assert re.search(r"^\d+ passed in ", printed, re.M), printed


def test_the_typescript_package_s_own_tests(installation, database, bouncer):
    servers = {"TEST_POSTGRES_URL": database.url, "TEST_PGBOUNCER_URL": bouncer.url}
    files = installation.app.glob("typescript/test/*.test.mjs")
    printed = installation.run("node", "--test", "--test-reporter=tap", *files, **servers)
    assert re.search(r"^# tests (\d\d+)\n.*\n# pass \1$", printed, re.M), printed


def test_both_packages_bring_their_types_and_the_same_tables(installation):
    options = ["--noEmit", "--strict", "--skipLibCheck", "--module", "nodenext", "--target", "es2022"]
    installation.run("../node_modules/.bin/tsc", *options, "--types", "node", "typescript/test/types.mts")
    assert (installation.app / "../packages/tallyhook_receiver/py.typed").exists()
    python = "from tallyhook_receiver.postgres import SCHEMA; print(SCHEMA)"
    typescript = "import('tallyhook-receiver/postgres').then(({ SCHEMA }) => console.log(SCHEMA))"
    assert installation.run(sys.executable, "-c", python) == installation.run("node", "--eval", typescript)


def test_the_python_package_needs_no_other(installation):
    script = "import tallyhook_receiver as package; print(package.Verifier('whsec_AAAA') is not None)"
    assert installation.run(sys.executable, "-S", "-c", script) == "True\n"


def test_the_page_shows_the_examples_as_they_are():
    files = sorted(path for path in ROOT.glob("receivers/*/examples/*") if path.is_file())
    shown = code_blocks("receiving.md", "python") + code_blocks("receiving.md", "js")
    assert sorted(path.name for path in files) == sorted(COMMANDS)
    assert sorted(shown) == sorted(path.read_text() for path in files)


@pytest.mark.parametrize("name", COMMANDS)
def test_an_example_catches_up_receives_and_outlasts_a_database_restart(installation, product, database, name):
    example = Example(installation, name)
    customer = Customer(product, database, example.url, retry=[])
    example.settings = customer.settings
    payloads = [f'{{"id": {LARGE},  "total": 1.10}}', '"Zoë 😀"', "[3]"]
    customer.publish(payloads[0])
    eventually("the first event", lambda: product.call("GET", f"{customer.path}/events")["head"] == 1)
    with example:
        customer.wait_for_rows(1)
        customer.publish(payloads[1])
        if example.url:
            customer.wait_for_delivery(2)
            assert requests.post(example.url, data="{}", timeout=30).status_code == 401
        customer.wait_for_rows(2)
        database.stop()
        customer.publish(payloads[2])
        try:
            eventually("a failure", lambda: "will try again" in example.log.read_text())
        finally:
            database.start()
        customer.wait_for_rows(3)
    assert customer.rows() == list(enumerate(payloads, 1))
    assert customer.subscription["feed_token"] not in example.log.read_text()


@pytest.mark.parametrize("language", SERVERS)
@pytest.mark.parametrize(("kind", "given"), [("hmac", "secret"), ("ed25519", "public_key")])
def test_a_rotation_with_batches(installation, product, database, language, kind, given):
    example = Example(installation, SERVERS[language][0])
    batch = {"max_events": 3, "max_wait": "1h"}
    customer = Customer(product, database, example.url, retry=[], options={"key": kind}, batch=batch)
    old = customer.subscription[given]

    def deliver_batch(last):
        for number in range(last - 2, last + 1):
            customer.publish(number)
        customer.wait_for_delivery(last)

    # During the overlap requests have both signatures, and the receiver knows only the old key.
    example.settings = customer.settings | {"WEBHOOK_SECRET": old}
    with example:
        deliver_batch(3)
        rotated = product.call("POST", f"{customer.path}/rotate-secret", json={})
        deliver_batch(6)
    # Then it knows both, and the old one stops signing.
    product.call("POST", f"{customer.path}/rotate-secret", json={"secret": rotated["secret"], "overlap": "0s"})
    example.settings = customer.settings | {"WEBHOOK_SECRET": f"{old} {rotated[given]}"}
    with example:
        deliver_batch(9)
    assert rotated[given] != old
    assert customer.rows() == [(number, str(number)) for number in range(1, 10)]


def test_an_erased_event_keeps_its_place(installation, product, database, sink):
    customer = Customer(product, database, sink.url)
    for payload in ("null", '"private"', LARGE):
        customer.publish(payload)
    sink.wait(3)
    second = product.call("GET", f"{customer.path}/deliveries/2")
    product.call("DELETE", f"/tenants/{customer.name}/events/{second['event_id']}/payload")
    printed = {language: installation.run(*command, **customer.settings) for language, command in READERS.items()}
    assert printed == {
        "python": f"1 False None\n2 True None\n3 False {LARGE}\n",
        "typescript": f"1 false null\n2 true null\n3 false {LARGE}n\n",
    }


@pytest.mark.parametrize("language", SERVERS)
def test_each_outbox_row_arrives_once_and_in_order(installation, product, outbox, database, bouncer, language):
    """Two workers are behind a proxy that drops, repeats and reorders, and are killed in the middle of their work."""
    seed = random.randrange(1 << 32)
    print("seed:", seed)
    chance = random.Random(seed)
    workers = [Example(installation, name) for name in SERVERS[language]]
    insert = """
        INSERT INTO tallyhook_outbox (tenant, type, payload)
        SELECT %s, 'invoice.paid', json_build_object('row', row) FROM generate_series(%s::int, %s::int) AS row
    """
    with BadProxy([worker.port for worker in workers], seed) as proxy:
        customer = Customer(product, database, proxy.url)
        workers[0].settings = customer.settings
        workers[1].settings = customer.settings | {"DATABASE_URL": bouncer.url_of(customer.name)}
        with workers[0], workers[1]:
            for done in range(0, 5000, 625):
                query(outbox, insert, [customer.name, done + 1, done + 625])
                customer.wait_for_rows(done + chance.randrange(1, 500))
                victim = chance.choice(workers)
                victim.kill()
                victim.start()
            # The proxy keeps the last requests for good. A start finds them sooner than a check of the tail does.
            proxy.wait(5000)
            workers[0].kill()
            workers[0].start()
            customer.wait_for_rows(5000)
    rows = [(number, json.loads(data)["row"]) for number, data in customer.rows()]
    assert rows == [(number, number) for number in range(1, 5001)]
    assert min(proxy.counts["dropped"], proxy.counts["repeated"], proxy.counts[200]) > 100, proxy.counts
    assert set(proxy.counts) <= {"dropped", "passed", "repeated", "unanswered", 200}
