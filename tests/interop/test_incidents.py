"""What the console says while a role or a server is stopped."""

import re

import pytest
from installation import Installation
from playwright.sync_api import expect

from browsing import click, look, says, sign_in, visit
from database import query
from harness import eventually


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    with Installation(tmp_path_factory.mktemp("roles"), retention="1s") as running:
        yield running


def shows(page, name, pattern):
    row = page.locator("#health tr", has=page.get_by_role("rowheader", name=name, exact=True))
    expect(row).to_contain_text(re.compile(pattern, re.S), timeout=90_000)


def test_stopped_roles_show_with_what_waits_for_them(page, product, sink):
    product.subscribe("acme", url=sink.url)
    sign_in(page, product)
    expect(page.locator("#health .up")).to_have_count(7)
    product.stop("producer", "deliverer", "scheduler")
    for n in range(3):
        product.publish("acme", "x", n)
    query(product.database.url, "INSERT INTO tallyhook_outbox (tenant, type, payload) VALUES ('acme', 'x', '1')")
    for role in ("Producer", "Deliverer", "Scheduler"):
        shows(page, role, "down")
    shows(page, "RabbitMQ", "3 events wait")
    shows(page, "Outbox", "1 row waits")
    look(page, "roles-stopped")
    product.start("producer", "deliverer", "scheduler")
    sink.wait(4)
    expect(page.locator("#health .up")).to_have_count(7)


def test_without_postgresql_a_subscription_can_be_seen_and_paused(page, product, sink):
    made = product.subscribe("archived", url=sink.url)
    product.publish("archived", "x", 1)
    product.reaches(made, delivered=1)
    sign_in(page, product)
    rows = "SELECT 1 FROM tallyhook.events WHERE tenant = 'archived'"
    eventually("its row", lambda: query(product.database.url, rows))
    eventually("Redis to let go of it", lambda: not product.has_events_in_redis())
    product.database.stop()
    try:
        product.publish("archived", "x", 2)
        shows(page, "PostgreSQL", r"down.*is \d.* s behind")
        visit(page, made)
        says(page, "PostgreSQL is unavailable, so history cannot be read")
        click(page, "Pause")
        says(page, "It is paused")
        look(page, "without-postgresql")
        click(page, "Audit", "link")
        says(page, "PostgreSQL, which has the archive, is unavailable")
        expect(page.get_by_role("navigation", name="Main")).to_contain_text("Tenants")
    finally:
        product.database.start()


def test_rabbitmq_and_redis_are_named_when_they_are_away(page, product):
    sign_in(page, product)
    product.stop("rabbitmq")
    shows(page, "RabbitMQ", "down.*No event can be published")
    shows(page, "Producer", "unknown")
    click(page, "Rejected", "link")
    says(page, "RabbitMQ is away")
    product.stop("redis")
    click(page, "Tenants", "link")
    says(page, "Redis is unavailable")
    expect(page.get_by_role("navigation", name="Main")).to_contain_text("Overview")
    look(page, "without-redis")
