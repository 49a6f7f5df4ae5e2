"""Each dialect's form, and the code that the portal then shows, run on real requests."""

import time
from datetime import datetime
from unittest import mock

import pytest
from cryptography.exceptions import InvalidSignature
from standardwebhooks import WebhookVerificationError

from browsing import click, portal
from test_signatures import PAYLOAD, php

OVERLAPPING = ["standard", "svix"]
# The others sign no time of sending, so a receiver cannot tell that a request is old.
TIMED = [*OVERLAPPING, "rotageek", "courierinvoice", "stripe", "slack"]


def python_accepts(code, variables, later):
    """Runs the code as if `later` seconds had passed."""
    then = time.time() + later

    class Clock(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime.fromtimestamp(then, tz)

    with mock.patch("time.time", lambda: then), mock.patch("standardwebhooks.webhooks.datetime", Clock):
        try:
            exec(code, variables)
        except (InvalidSignature, WebhookVerificationError):
            return False
    return True


@pytest.mark.parametrize(
    ("dialect", "options"),
    [(name, {}) for name in ("shipstream", "quaderno", "rotageek", "custom")]
    + [("quaderno", {"Encoding": "form"}), ("quaderno", {"Signature": "body"}), ("courierinvoice", {"Account": "o'k"})]
    + [("custom", {"Preset": name}) for name in ("github", "stripe", "shopify", "slack")]
    + [("custom", {"Headers": '{"X-Own": "v1={{ signature }}"}', "Body": "[{{ data }}]"})]
    + [("svix", {}), ("standard", {}), ("standard", {"Key": "ed25519"})],
    ids=str,
)
def test_a_dialects_form_works_and_its_snippet_verifies(page, product, sink, dialect, options):
    tenant = f"snippet{sink.server_port}"
    page.goto(portal(product, tenant))
    page.goto(f"/console/tenants/{tenant}/new?dialect={dialect}")
    page.get_by_label("URL", exact=True).fill(sink.url)
    for label, value in options.items():
        field = page.get_by_label(label, exact=True)
        (field.select_option if field.evaluate("e => e.tagName") == "SELECT" else field.fill)(value)
    click(page, "Create the subscription")
    click(page, "Signing", "link")
    code = page.locator("#snippet").inner_text()
    (created,) = product.call("GET", f"/tenants/{tenant}/subscriptions")["data"]
    assert len(created["options"]) == len(options)
    path = f"/tenants/{tenant}/subscriptions/{created['id']}"
    old = product.call("GET", f"{path}/secret")
    product.publish(tenant, "thing.done", PAYLOAD)
    sink.wait(1)
    new = product.call("POST", f"{path}/rotate-secret")
    product.publish(tenant, "thing.done", PAYLOAD)
    before, during = sink.wait(2)

    def verifies(hit, secrets, body=None, later=0):
        body = body or hit.body
        if dialect in OVERLAPPING:
            return python_accepts(code, secrets | {"body": body, "headers": dict(hit.headers.lower_items())}, later)
        server = {f"HTTP_{name.upper().replace('-', '_')}": value for name, value in hit.headers.items()}
        setup = "".join(f"$_SERVER['{name}'] = ${name};" for name in server) + "parse_str($body, $_POST);"
        run = code.replace("file_get_contents('php://input')", "$body").replace("abs(time()", f"abs(time() + {later}")
        return (
            php(f"{setup}{run}\nvar_export($valid);", body=body, secret=secrets["secret"], url=sink.url, **server)
            == "true"
        )

    assert verifies(before, old) and not verifies(before, new)
    assert not verifies(before, old, before.body.replace(b"xyz", b"xyy"))
    assert verifies(during, new) and verifies(during, old) == (dialect in OVERLAPPING)
    signs_a_time = dialect in TIMED or options.get("Preset") in TIMED
    assert verifies(during, new, later=600) != signs_a_time
