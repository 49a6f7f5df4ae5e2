"""Mail about outages, taken by a real SMTP server."""

import contextlib
import email
import email.policy
import re
import socket
import subprocess
import time

import pytest
import requests
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from browsing import click, look, portal, says
from harness import PROGRAM, TOKEN, Product, eventually, free_port


class Inbox:
    def __init__(self):
        self.mails = []

    async def handle_DATA(self, _server, _session, envelope):
        self.mails.append((envelope.rcpt_tos, email.message_from_bytes(envelope.content, policy=email.policy.default)))
        return "250 OK"

    def to(self, address):
        return [mail for recipients, mail in self.mails if recipients == [address]]

    def subjects(self, address, count):
        eventually(f"{count} mails to {address}", lambda: len(self.to(address)) >= count)
        return [mail["subject"] for mail in self.to(address)]


def text_of(mail):
    return mail.get_body(["plain"]).get_content()


@contextlib.contextmanager
def mail_server(port, **options):
    inbox = Inbox()
    controller = Controller(inbox, hostname="127.0.0.1", port=port, **options)
    controller.start()
    try:
        yield inbox
    finally:
        controller.stop()


SMTP_PORT = free_port()


@pytest.fixture
def product(tmp_path, certificate):
    """One for each test, since the letters that a test leaves due would be counted by the next."""
    settings = {
        "smtp_url": f"smtp://me:hush@127.0.0.1:{SMTP_PORT}?tls=required",
        "smtp_ca_file": certificate[0],
        "smtp_from": "webhooks@sender.test",
        "portal_name": "Sender & Co",
        "failing_after": "2s",
        "disable_after": "10s",
    }
    with Product(tmp_path, **settings) as running:
        yield running


@pytest.fixture
def inbox(certificate):
    def check(_server, _session, _envelope, _mechanism, login):
        return AuthResult(success=(login.login, login.password) == (b"me", b"hush"))

    options = {"tls_context": certificate[1], "require_starttls": True, "auth_required": True, "authenticator": check}
    with mail_server(SMTP_PORT, **options) as received:
        yield received


def test_one_outage_is_one_mail_a_stage(product, inbox, sink):
    sink.answer = lambda hit: (500, b"private answer")
    product.call("PUT", "/tenants/acme", json={"name": "<b>Acme</b>", "metadata": {"svix.email": "ops@acme.test"}})
    made = [product.subscribe("acme", url=f"{sink.url}/private?key=private", retry=["250ms"] * 90) for _ in range(3)]
    product.publish("acme", "x", "1")
    inbox.subjects("ops@acme.test", 3)
    sink.answer = lambda hit: (200, b"")
    for one in made:
        path = f"/tenants/acme/subscriptions/{one['id']}"
        eventually("its end", lambda path=path: product.call("GET", path)["status"] == "disabled")
    for one in made:
        product.call("POST", f"/tenants/acme/subscriptions/{one['id']}/recover")
    stages = ["are failing", "will soon be switched off", "have been disabled", "are arriving again"]
    assert inbox.subjects("ops@acme.test", 4) == [f"Sender & Co: Your webhooks {stage}" for stage in stages]
    first = inbox.to("ops@acme.test")[0]
    assert "answered 500" in text_of(first) and "127.0.0.1 (sub_" in text_of(first)
    assert "&lt;b&gt;Acme" in first.get_body(["html"]).get_content()
    assert not any("private" in text_of(mail) for mail in inbox.to("ops@acme.test"))


def test_an_outage_ends_when_its_endpoint_is_deleted(product, inbox, sink):
    sink.answer = lambda hit: (500, b"")
    product.call("PUT", "/tenants/twice", json={"alert_email": "ops@twice.test"})
    first, _ = (product.subscribe("twice", url=sink.url, topics=[kind], retry=["1h"]) for kind in "xy")
    product.publish("twice", "x", "1")
    inbox.subjects("ops@twice.test", 1)
    product.call("DELETE", f"/tenants/twice/subscriptions/{first['id']}")
    # Longer than a letter waits.
    time.sleep(4)
    product.publish("twice", "y", "1")
    eventually("a second", lambda: sum("are failing" in mail["Subject"] for mail in inbox.to("ops@twice.test")) == 2)


def test_a_customers_address_is_confirmed_first(product, inbox):
    key = {"Authorization": "Bearer " + product.call("POST", "/tenants/typed/keys")["secret"]}
    path = "/tenants/typed/alert-email"

    def ask(address):
        return requests.put(f"{product.url}/v1{path}", json={"email": address}, headers=key, timeout=30)

    assert ask("a@typed.test\r\nBcc: b@typed.test").status_code == 422
    for address in ["old@typed.test", "new@typed.test"]:
        assert ask(address).json() == {"email": None, "unconfirmed": address}
    old, new = (re.search(r"http://\S+", text_of(inbox.to(f"{name}@typed.test")[0]))[0] for name in ["old", "new"])
    assert requests.get(new, timeout=30).ok and product.call("GET", path)["email"] is None
    assert requests.post(old, timeout=30).status_code == 404
    assert "is confirmed" in requests.post(new, timeout=30).text
    assert product.call("GET", path) == {"email": "new@typed.test", "unconfirmed": None}
    assert [ask(f"{n}@typed.test").status_code for n in range(4)] == [200, 200, 200, 409]

    admin = {"Authorization": f"Bearer {TOKEN}"}
    requests.patch(
        f"{product.url}/api/v1/app/typed/alert-email", json={"email": "svix@typed.test"}, headers=admin, timeout=30
    )
    assert product.call("GET", path)["email"] == "svix@typed.test"


def test_a_customer_sets_the_address_in_the_portal(page, product, inbox):
    product.subscribe("shop", url=None)
    page.goto(portal(product, "shop"))
    click(page, "Alerts", "link")
    page.get_by_label("Mail address").fill("ops@shop.test")
    click(page, "Save")
    says(page, "A link has been mailed to ops@shop.test")
    look(page, "alerts")
    page.goto(re.search(r"http://\S+", text_of(inbox.to("ops@shop.test")[0]))[0])
    click(page, "Confirm")
    page.goto("/console/tenants/shop/alerts")
    says(page, "Alerts go to ops@shop.test")
    click(page, "Stop the alerts")
    says(page, "Alerts go to no one")


def count_mails(product, outcome):
    metrics = requests.get(f"http://127.0.0.1:{product.metrics_port}/metrics", timeout=30).text
    return int(re.search(rf'mails_total{{outcome="{outcome}"}} (\d+)', metrics)[1])


def test_a_mail_server_that_never_answers_delays_no_delivery(product, sink):
    sink.answer = lambda hit: (410 if hit.path == "/gone" else 200, b"")
    product.call("PUT", "/tenants/gone", json={"alert_email": "ops@gone.test"})
    product.subscribe("gone", url=f"{sink.url}/gone")
    product.subscribe("fine", url=sink.url)
    with socket.create_server(("127.0.0.1", SMTP_PORT)) as silent:
        silent.settimeout(90)
        product.publish("gone", "x", "1")
        with silent.accept()[0]:
            product.publish("fine", "x", "1")
            sink.wait(2)
            assert count_mails(product, "failed") == 0
    eventually("the failure", lambda: count_mails(product, "failed") == 1)


def test_none_is_sent_when_most_of_many_tenants_fail(product, inbox, sink):
    sink.answer = lambda hit: (500, b"")
    tenants = [f"many-{number}" for number in range(14)]
    for tenant in tenants:
        product.call("PUT", f"/tenants/{tenant}", json={"alert_email": "ops@many.test"})
        product.subscribe(tenant, url=sink.url, retry=[])
    product.call("POST", "/pause")
    for tenant in tenants:
        product.publish(tenant, "x", "1")
    product.call("POST", "/resume")
    eventually("the letters", lambda: count_mails(product, "withheld") == len(tenants))
    assert inbox.to("ops@many.test") == []


@pytest.mark.parametrize(("scheme", "is_trusted"), [("smtp", True), ("smtps", True), ("smtps", False)])
def test_doctor_checks_a_plain_server_and_one_behind_tls(certificate, scheme, is_trusted):
    port = free_port()
    settings = {
        "SMTP_URL": f"{scheme}://127.0.0.1:{port}",
        "SMTP_FROM": "webhooks@sender.test",
        "SMTP_CA_FILE": certificate[0] if scheme == "smtps" and is_trusted else "",
        "ADMIN_TOKEN": TOKEN,
        "MASTER_KEY": "A" * 43 + "=",
        "REDIS_URL": f"redis://127.0.0.1:{free_port()}",
        "AMQP_URL": f"amqp://127.0.0.1:{free_port()}",
    }
    environment = {f"TALLYHOOK_{name}": value for name, value in settings.items()}
    with mail_server(port, ssl_context=certificate[1] if scheme == "smtps" else None):
        said = subprocess.run([PROGRAM, "doctor"], env=environment, capture_output=True, text=True, timeout=60).stdout
    assert ("The mail server answers." if is_trusted else "certificate") in said, said
