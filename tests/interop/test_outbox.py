"""The outbox as its page describes it, through a real PgBouncer; and the portal for a customer with no public URL."""

import json
import os
import signal
import subprocess
import sys

from playwright.sync_api import expect
from standardwebhooks import Webhook

from browsing import click, look, portal
from database import Database, PgBouncer, query
from harness import PROGRAM, ROOT, Product, code_blocks, eventually, node

PATH = f"{(ROOT / PROGRAM).parent}:{os.environ['PATH']}"


def test_the_outbox_page_from_top_to_bottom_through_pgbouncer(tmp_path, sink):
    with Database(tmp_path / "database") as database, PgBouncer(tmp_path / "pooler", database) as pooler:
        environment = {"DATABASE_URL": pooler.url, "PATH": PATH}
        subprocess.run(["sh", "-ec", code_blocks("outbox.md", "sh")[0]], env=environment, check=True)
        query(
            pooler.url,
            "CREATE TABLE invoices AS SELECT 'A-' || n AS id, false AS paid FROM generate_series(1001, 1002) n",
        )
        with Product(tmp_path, outbox_url=pooler.url) as product:
            product.subscribe("acme", url=sink.url, ordered=True)
            query(pooler.url, code_blocks("outbox.md", "sql")[0])
            subprocess.run([sys.executable, "-c", code_blocks("outbox.md", "python")[0]], env=environment, check=True)
            node(code_blocks("outbox.md", "js")[0], **environment)
            payloads = [json.loads(hit.body)["data"] for hit in sink.wait(3)]
            assert payloads == [{"total": 42}, {"invoice": "A-1001"}, {"invoice": "A-1002"}]
            assert query(pooler.url, "SELECT bool_and(paid) FROM invoices") == [(True,)]
            eventually("an empty outbox", lambda: query(pooler.url, "SELECT count(*) FROM tallyhook_outbox") == [(0,)])
            # Nothing of Tallyhook's may stay on a connection that the application gets next.
            for _ in range(4):
                assert query(pooler.url, "SHOW statement_timeout") == [("0",)]
            assert query(pooler.url, "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'") == [(0,)]


def test_a_customer_with_no_public_url_gets_events_by_the_portal_s_command(page, product, sink):
    page.goto(portal(product, "laptop"))
    page.goto("/console/tenants/laptop/new")
    click(page, "Create the subscription")
    expect(page.get_by_role("alert")).to_contain_text('"URL" is required')
    page.get_by_label("No public URL").check()
    look(page, "feed-only-form")
    click(page, "Create the subscription")
    click(page, "Settings", "link")
    click(page, "Save")
    click(page, "Send a test event")
    expect(page.get_by_role("heading", name="Feed only")).to_be_visible()
    expect(page.locator("#delivery")).to_contain_text("It was put in the feed, and not sent.")
    look(page, "feed-only")
    click(page, "Signing", "link")
    expect(page.locator("#receivers")).to_contain_text((ROOT / "receivers/python/examples/feed_only.py").read_text())
    look(page, "feed-only-signing")

    (made,) = product.call("GET", "/tenants/laptop/subscriptions")["data"]
    secrets = product.call("GET", f"/tenants/laptop/subscriptions/{made['id']}/secret")
    command = "exec " + page.locator("#listen").inner_text().replace("http://localhost:3000", sink.url)
    environment = {"WEBHOOK_SECRET": secrets["secret"], "WEBHOOK_FEED_TOKEN": secrets["feed_token"], "PATH": PATH}
    with subprocess.Popen(["sh", "-ec", command], env=environment) as listener:
        try:
            (hit,) = sink.wait(1)
        finally:
            listener.send_signal(signal.SIGINT)
    assert Webhook(secrets["secret"]).verify(hit.body, dict(hit.headers))["type"] == "tallyhook.test"
    assert listener.returncode == 0

    click(page, "Settings", "link")
    page.get_by_label("No public URL").uncheck()
    page.get_by_label("URL", exact=True).fill(sink.url)
    click(page, "Save")
    click(page, "Signing", "link")
    expect(page.locator("#receivers summary")).to_have_text(["FastAPI", "Flask", "Express", "A Fetch-style handler"])
    look(page, "receivers")
