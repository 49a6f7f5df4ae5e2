"""A branded portal inside another site's page, in a Chromium that refuses third-party cookies."""

import html
import json
import re
import threading
from datetime import datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import pytest
from playwright.sync_api import expect

from browsing import MARKUP, click, look, portal
from harness import Product

LOGO = '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 9 9"><path d="M0 9 4.5 0 9 9z" fill="#0a7d55"/></svg>'
JARGON = re.compile(r"taken in|take no number|tenant(?!s/)|dialect|breaker|admin|tallyhook[^/]|shipstream|redis", re.I)
TYPES = {
    "invoice.paid": {"description": f"An invoice was paid. {MARKUP}", "example": {"invoice": "A-1", "note": MARKUP}},
    "invoice.sent": {"description": "An invoice was sent.", "schema": {"type": "object", "examples": [{"to": "a"}]}},
    "invoice.faxed": {"description": "No longer sent.", "deprecated": True},
    "user.joined": {"description": "Someone joined the account.", "group": f"People{MARKUP}"},
}


class Dashboard(BaseHTTPRequestHandler):
    """A company's own page, which frames the link in its query."""

    def do_GET(self):
        link = html.escape(unquote(self.path.partition("?")[2]))
        page = f'<h1>Settings</h1><iframe src="{link}" style="width: 95%; height: 1100px"></iframe>'
        kind, body = ("image/svg+xml", LOGO) if self.path == "/logo.svg" else ("text/html", page)
        self.send_response(200)
        self.send_header("Content-Type", kind)
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def site():
    with ThreadingHTTPServer(("127.0.0.1", 0), Dashboard) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        # To a browser, this name is another site than the product's address.
        yield f"http://localhost:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="module")
def product(tmp_path_factory, site):
    brand = {"portal_name": "Ledgerly <b>", "portal_logo": f"{site}/logo.svg", "portal_color": "#0a7d55"}
    offer = {"portal_dialects": "standard", "portal_embed_origins": site}
    with Product(tmp_path_factory.mktemp("dev"), **brand, **offer) as running:
        for name, settings in TYPES.items():
            running.call("PUT", f"/event-types/{name}", json=settings)
        yield running


def framed(page, site, link):
    page.goto(f"{site}/?{link}")
    return page.frames[1]


def check(page, frame, name):
    """What holds on every page that a customer sees."""
    frame.wait_for_load_state()
    text = frame.locator("body").inner_text()
    # Code has to name the package that it uses.
    for code in frame.locator("#receivers").all_inner_texts():
        text = text.replace(code, "")
    assert not JARGON.search(text), name
    assert frame.locator("main img, main script, header b").count() == 0 and frame.title() != "run", name
    look(page, f"portal-{name}")


def test_a_customer_picks_types_sends_an_example_finds_it_and_retries_it(page, product, site, sink):
    product.call("PUT", "/tenants/acme", json={"name": f"Acme {MARKUP}"[:40]})
    frame = framed(page, site, portal(product, "acme", return_url=f"{site}/back"))
    expect(frame.locator(".brand")).to_have_text("Ledgerly <b>")
    assert (
        frame.locator(".brand img").evaluate("logo => logo.decode().then(() => logo.currentSrc)").endswith("/logo.svg")
    )
    expect(frame.get_by_role("link", name="New subscription")).to_have_css("background-color", "rgb(10, 125, 85)")
    expect(frame.get_by_role("link", name="Go back")).to_have_attribute("href", f"{site}/back")
    click(frame, "Event types", "link")
    expect(frame.get_by_text(TYPES["invoice.paid"]["description"])).to_be_visible()
    check(page, frame, "types")

    click(frame, "Subscriptions", "link")
    click(frame, "New subscription", "link")
    assert frame.get_by_role("navigation", name="Format").count() == frame.get_by_text("invoice.faxed").count() == 0
    frame.get_by_label("URL", exact=True).fill(sink.url)
    frame.get_by_label("invoice.paid").check()
    frame.get_by_label("user.joined").check()
    frame.get_by_label("More types").fill("invioce.*")
    check(page, frame, "new")
    click(frame, "Create the subscription")
    expect(frame.get_by_text("invioce.* matches no known event type")).to_be_visible()
    (made,) = product.call("GET", "/tenants/acme/subscriptions")["data"]
    assert made["topics"] == ["user.joined", "invoice.paid", "invioce.*"]
    product.call("PATCH", f"/tenants/acme/subscriptions/{made['id']}", json={"retry": ["1h"]})

    sink.answer = lambda hit: (400, b"not yet")
    frame.get_by_label("The test event's type").select_option("invoice.paid")
    click(frame, "Send a test event")
    hit = sink.wait(1)[0]
    assert json.loads(hit.body)["data"] == TYPES["invoice.paid"]["example"]
    click(frame, "Usage", "link")
    expect(frame.get_by_role("img", name=re.compile("^Events from .* at most 1$"))).to_be_visible()
    check(page, frame, "usage")
    click(frame, "Events", "link")
    check(page, frame, "events")
    frame.get_by_label("Event id or Webhook-Id").fill(hit.headers["Webhook-Id"])
    click(frame, "Find")
    expect(frame.locator("#webhook-id")).to_have_text(hit.headers["Webhook-Id"])
    expect(frame.locator("#request")).to_contain_text(hit.body.decode())
    expect(frame.locator(".attempt pre")).to_have_text("not yet")
    sink.answer = lambda hit: (200, b"thanks")
    click(frame, "Retry now")
    expect(frame.locator(".attempt pre")).to_have_text(["thanks", "not yet"])
    check(page, frame, "delivery")
    frame.locator("dd a").click()
    expect(frame.locator("#event")).to_contain_text("delivered")
    check(page, frame, "event")
    assert page.context.cookies() == []

    root = frame.url.partition("/console")[0]
    for path in ("/console/tenants", "/console/rejected", "/console/tenants/acme/access", "/reference"):
        assert page.request.get(root + path).status == 404
    assert page.request.get(f"{root}/console/tenants/acme/new?dialect=quaderno").status == 403
    product.call("DELETE", "/tenants/acme")
    click(frame, "Events", "link")
    expect(frame.get_by_role("heading")).to_have_text("This link has expired")
    expect(frame.get_by_role("link", name="Go back")).to_have_attribute("href", f"{site}/back")
    check(page, frame, "expired")


def test_one_button_catches_up_after_an_outage(page, product, site, sink):
    sink.answer = lambda hit: (410 if json.loads(hit.body)["data"] == 3 else 400, b"")
    made = product.subscribe("fixed", url=sink.url, retry=["1h"], max_in_flight=1)
    for count in range(1, 6):
        product.publish("fixed", "user.joined", count)
    frame = framed(page, site, portal(product, "fixed"))
    click(frame, sink.url, "link")
    expect(frame.get_by_role("link", name="Number 5, skipped")).to_be_visible()
    frame.get_by_text("Replay only some").click()
    click(frame, "Replay all that failed")
    expect(frame.get_by_text("Nothing was sent, because the subscription is disabled.")).to_be_visible()
    check(page, frame, "subscription")
    sink.answer = lambda hit: (200, b"")
    click(frame, "Send everything outstanding")
    expect(frame.locator(".strip .delivered")).to_have_count(5)
    frame.get_by_text("Replay only some").click()
    frame.get_by_label("Since").fill(f"{datetime.now() - timedelta(minutes=5):%Y-%m-%dT%H:%M}")
    click(frame, "Replay since then")
    expect(frame.get_by_text("Replaying 5 deliveries.")).to_be_visible()
    product.call("POST", f"/tenants/fixed/subscriptions/{made['id']}/rotate-secret")
    click(frame, "Signing", "link")
    click(frame, "Reveal")
    expect(frame.get_by_text(made["secret"])).to_be_visible()
    check(page, frame, "signing")


def test_a_read_only_link_changes_nothing_and_shows_no_secret(page, product, site, sink):
    made = product.subscribe("viewer", url=f"{sink.url}/?key=hush", description=MARKUP, headers={"X-Key": "hush"})
    event = product.publish("viewer", "user.joined", 1)["id"]
    secrets = ["hush", made["secret"], made["feed_token"], sink.wait(1)[0].headers["Webhook-Signature"][3:20]]
    frame = framed(page, site, portal(product, "viewer", read_only=True))
    expect(frame.get_by_text(MARKUP)).to_be_visible()
    check(page, frame, "read-only")
    home, csrf = frame.url, frame.locator("[name=csrf]").first.input_value()
    own = f"{home}/subscriptions/{made['id']}"
    for url in (home, f"{home}/event?id={event}", own, f"{own}/deliveries/1", f"{own}/secret", f"{own}/edit"):
        frame.goto(url)
        assert frame.locator("main form[method=post] button").count() == 0, url
        assert [secret for secret in secrets if secret in frame.content()] == [], url
    before = product.call("GET", f"/tenants/viewer/subscriptions/{made['id']}")
    actions = ["replay", "recover", "test", "edit", "pause", "resume", "secret", "rotate", "delete"]
    for url in [f"{home}/new", f"{home}/event", *(f"{own}/{action}" for action in actions)]:
        assert page.request.post(url, form={"csrf": csrf, "url": sink.url, "erase": event}).status == 403, url
    assert product.call("GET", "/tenants/viewer/subscriptions")["data"] == [
        {name: value for name, value in before.items() if name != "warnings"}
    ]
    assert product.call("GET", f"/tenants/viewer/events/{event}")["data"] == 1


def test_only_the_listed_origins_may_frame_it_and_only_the_portal(browser, product, site):
    with browser.new_context() as context:
        page = context.new_page()
        for parent, link in [(site.replace("localhost", "127.0.0.1"), portal(product, "x")), (site, product.url)]:
            assert framed(page, parent, link).url.startswith("chrome-error:")
        page.goto(portal(product, "x"))
        assert "/embed/" not in page.url and len(context.cookies()) == 2
