"""The console and the portal, in headless Chromium, with Redis alone and with an archive."""

import re

import pika
import pytest
import requests
from playwright.sync_api import expect

from browsing import MARKUP, click, look, portal, sign_in
from harness import TOKEN, Product, eventually, free_port


@pytest.fixture(scope="module", params=["redis", "archive"])
def product(tmp_path_factory, request):
    # With so short a retention, the pages get their history from the archive.
    settings = {"archive": True, "retention": "1s"} if request.param == "archive" else {}
    with Product(tmp_path_factory.mktemp("dev"), **settings) as running:
        yield running


def test_an_operator_sees_a_delivery_fail_fixes_the_endpoint_and_replays_it(page, product, sink):
    page.goto("/")
    page.get_by_label("Admin or support token").fill("not the token")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_have_text("That is not an admin or support token.")
    look(page, "signin")
    page.get_by_label("Admin or support token").fill(TOKEN)
    page.keyboard.press("Enter")
    click(page, "Create the first one", "link")

    page.get_by_label("URL", exact=True).fill(f"{sink.url}/broken")
    page.get_by_text("Retries and pace").click()
    page.get_by_label("Retry delays").fill("5s, soon")
    click(page, "Create the subscription")
    expect(page.get_by_label("Retry delays")).to_have_attribute("aria-invalid", "true")
    expect(page.get_by_label("Retry delays")).to_have_accessible_description(re.compile("must be a duration"))
    look(page, "new")
    page.get_by_label("Retry delays").fill("none")
    click(page, "Create the subscription")
    expect(page.get_by_text("No events yet")).to_be_visible()

    # Nothing below reloads the page: it refreshes by itself.
    sink.answer = lambda hit: (500, MARKUP.encode()) if hit.path.startswith("/broken") else (200, b"thanks")
    product.call("POST", "/tenants/default/events", json={"type": f"a{MARKUP}", "id": MARKUP, "data": {"html": MARKUP}})
    expect(page.locator("#held")).to_contain_text(re.compile("will not be tried again.*answered 500", re.S))
    click(page, "Number 1, failed", "link")
    expect(page.locator(".attempt")).to_contain_text("answered 500 Internal Server Error")
    expect(page.locator(".attempt pre")).to_have_text(MARKUP)
    expect(page.locator("#payload")).to_contain_text("<script>document.title='run'</script>")
    assert page.locator("main img, main script").count() == 0 and page.title() != "run"
    failed = page.url

    long_name = "northwind_traders_international"
    product.subscribe(long_name, url=f"{sink.url}/broken?with={'a-long-query' * 8}", retry=[])
    product.publish(long_name, "x", 1)
    click(page, "Overview", "link")
    expect(page.get_by_text(long_name)).to_be_visible()
    look(page, "overview")
    count_lines = (
        "cell => { const all = new Range(); all.selectNodeContents(cell); return all.getClientRects().length }"
    )
    assert page.get_by_text(long_name).evaluate(count_lines) == 1
    click(page, f"{sink.url}/broken", "link")
    click(page, "Settings", "link")
    look(page, "settings")
    page.get_by_label("URL", exact=True).fill(f"{sink.url}/fixed")
    click(page, "Save")
    page.get_by_text("Replay only some").click()
    click(page, "Replay all that failed")
    expect(page.get_by_role("link", name="Number 1, delivered")).to_be_visible()
    page.goto(failed)
    expect(page.locator(".attempt pre")).to_have_text(["thanks", MARKUP])
    look(page, "delivery")


def test_a_customer_finds_a_gap_and_manages_their_own_subscription(page, product, sink):
    sink.answer = lambda hit: (500, b"") if int(hit.headers["Webhook-Increment-Id"]) in (41, 42, 55) else (200, b"ok")
    headers = {"Authorization": "Bearer hush"}
    created = product.subscribe("acme", url=f"{sink.url}/hooks", description="Billing", retry=[], headers=headers)
    path = f"/tenants/acme/subscriptions/{created['id']}"
    for n in range(1, 58):
        kind = ["invoice.created", "invoice.sent", "invoice.paid"][n % 3]
        product.call("POST", "/tenants/acme/events", json={"type": kind, "id": f"inv-{n}", "data": {"n": n}})
    sink.wait(57)
    link = portal(product, "acme")
    page.goto(link)
    assert link.rsplit("/", 1)[1] not in page.url
    assert {(one["httpOnly"], one["sameSite"], one["secure"]) for one in page.context.cookies()} == {
        (True, "Lax", False)
    }
    look(page, "subscriptions")
    click(page, f"{sink.url}/hooks", "link")
    click(page, "Pause")
    for n in range(3):
        product.publish("acme", "invoice.created", n)
    expect(page.get_by_role("link", name="Number 60, pending")).to_be_visible()
    expect(page.locator("#held")).to_contain_text("It is paused")
    look(page, "subscription")
    click(page, "Resume")

    click(page, "Failed", "link")
    expect(page.locator("#deliveries a")).to_have_text([re.compile(f"#{n} ") for n in (55, 42, 41)])
    for search, number in [("inv-42", 42), ("#7", 7)]:
        page.get_by_label("Number, event id or Webhook-Id").fill(search)
        page.keyboard.press("Enter")
        expect(page.locator("#deliveries a")).to_have_text([re.compile(f"#{number} ")])
    click(page, "All", "link")
    click(page, "Older", "link")
    expect(page.locator("#deliveries tbody tr")).to_have_count(10)
    page.get_by_text("Replay only some").click()
    page.get_by_label("From", exact=True).fill("3")
    page.get_by_label("to", exact=True).fill("4")
    click(page, "Replay the range")
    expect(page.get_by_text("Replaying 2 deliveries.")).to_be_visible()
    page.set_viewport_size({"width": 390, "height": 700})
    assert page.evaluate("parseFloat(getComputedStyle(document.querySelector('.strip small')).fontSize)") >= 12
    click(page, "Send a test event")
    expect(page.locator(".attempt")).to_contain_text("answered 200")

    # Saving the form untouched changes nothing, not even what it hides.
    settings = ["url", "topics", "retry", "headers", "timeout", "batch", "options", "ordered", "description"]
    click(page, "Settings", "link")
    assert "hush" not in page.content()
    click(page, "Save")
    assert [product.call("GET", path)[name] for name in settings] == [created[name] for name in settings]
    click(page, "Send a test event")
    assert sink.wait(64)[-1].headers["Authorization"] == "Bearer hush"

    click(page, "Signing", "link")
    assert created["secret"] not in page.content()
    click(page, "Rotate")
    click(page, "Reveal")
    secret = product.call("GET", f"{path}/secret")["secret"]
    assert secret != created["secret"]
    expect(page.get_by_text(secret)).to_be_visible()
    look(page, "signing")
    click(page, "Settings", "link")
    click(page, "Delete…", "link")
    look(page, "delete")
    click(page, "Delete for good")
    expect(page.get_by_text("No subscriptions yet")).to_be_visible()


def test_one_tenants_link_opens_nothing_of_anothers(page, product, sink):
    victim = product.subscribe("victim", url=f"{sink.url}/private")
    product.publish("victim", "private", '"private"')
    page.goto(portal(product, "intruder"))
    form = {"csrf": page.locator("[name=csrf]").first.input_value(), "url": sink.url, "republish": "all"}
    theirs = [f"/console/tenants/{tenant}/subscriptions/{victim['id']}" for tenant in ("victim", "intruder")]
    both = ["/console/rejected", "/console/tenants/intruder/access", "/console/tenants/victim/access"]
    both += ["/console/tenants/victim/new"] + [path + end for path in theirs for end in ("/edit", "/secret", "/delete")]
    gets = ["/console/tenants", "/console/tenants/victim", *theirs] + [f"{path}/deliveries/1" for path in theirs]
    posts = [f"{path}/{end}" for path in theirs for end in ("pause", "resume", "test", "replay", "rotate")]
    answers = [page.request.get(path) for path in gets + both] + [page.request.post(p, form=form) for p in posts + both]
    assert [
        (answer.url, answer.status) for answer in answers if answer.status != 404 or "private" in answer.text()
    ] == []
    assert page.request.get("/v1/tenants/intruder/subscriptions").status == 401

    own = "/console/tenants/intruder/new"
    assert page.request.post(own, form=form | {"csrf": "0"}).status == 403
    assert page.request.post(own, form=form, headers={"Sec-Fetch-Site": "cross-site"}).status == 403
    assert product.call("GET", "/tenants/intruder/subscriptions")["data"] == []
    assert page.request.post(own, form=form).status == 200
    click(page, "Sign out")
    assert page.request.get(own).status == 401
    for path in ("/", own):
        page.goto(path)
        expect(page.get_by_role("heading")).to_have_text("This link has expired")
        assert "admin" not in page.content().lower()

    link = portal(product, "intruder", expires_in="1s")
    eventually("the link to expire", lambda: requests.get(link, allow_redirects=False, timeout=10).status_code == 410)
    page.goto(link)
    expect(page.get_by_role("heading")).to_have_text("This link has expired")
    look(page, "expired")


def test_the_operators_other_pages(page, product):
    with pika.BlockingConnection(pika.URLParameters(product.amqp_url)) as connection:
        channel = connection.channel()
        channel.confirm_delivery()
        channel.basic_publish("tallyhook.events", "order.placed", MARKUP)
    product.subscribe("shop one", url=f"http://127.0.0.1:{free_port()}/")
    sign_in(page, product)
    click(page, "Rejected", "link")
    expect(page.locator("#rejected")).to_contain_text("not_json")
    expect(page.locator("#rejected code")).to_have_text(MARKUP)
    look(page, "rejected")
    click(page, "Discard")
    expect(page.get_by_text("No rejected message is waiting")).to_be_visible()

    click(page, "Tenants", "link")
    look(page, "tenants")
    click(page, "shop one", "link")
    page.locator("#subscriptions a").click()
    for n in range(20):
        product.publish("shop one", "x", n)
    expect(page.locator("#held")).to_contain_text(re.compile("seems to be down.*The next request goes", re.S))
    click(page, "shop one", "link")
    click(page, "Keys and portal", "link")
    click(page, "New key")
    bearer = {"Authorization": f"Bearer {page.locator('.copy code').last.inner_text()}"}
    assert page.request.get("/v1/tenants/shop one/subscriptions", headers=bearer).status == 200
    look(page, "access")
    click(page, "Delete")
    expect(page.get_by_text("The key is deleted")).to_be_visible()
    assert page.request.get("/v1/tenants/shop one/subscriptions", headers=bearer).status == 401

    click(page, "Settings", "link")
    page.get_by_label("Name").fill(MARKUP)
    page.get_by_label("Metadata").fill('{"plan": "pro"}')
    click(page, "Save")
    assert product.call("GET", "/tenants/shop one") == {"id": "shop one", "name": MARKUP, "metadata": {"plan": "pro"}}
    look(page, "tenant")
    click(page, "Events", "link")
    click(page, "x", "link")
    click(page, "Erase the payload")
    expect(page.get_by_text("The payload has been erased.")).to_be_visible()
    click(page, MARKUP, "link")
    click(page, "Settings", "link")
    click(page, "Delete for good")
    expect(page.get_by_text("The tenant is deleted.")).to_be_visible()

    click(page, "Event types", "link")
    page.get_by_text("Declare an event type").click()
    page.get_by_label("Name", exact=True).fill("order.placed")
    page.get_by_label("Example payload").fill('{"order": 1}')
    click(page, "Save")
    click(page, "Change", "link")
    expect(page.get_by_label("Example payload")).to_have_value('{\n  "order": 1\n}')
    look(page, "declare")
    click(page, "Delete")
    assert product.call("GET", "/event-types")["data"] == []

    click(page, "API", "link")
    operations = sum(len(item) for item in page.request.get("/openapi.json").json()["paths"].values())
    expect(page.locator("details.operation")).to_have_count(operations)
    page.get_by_text("List deliveries").click()
    look(page, "reference")
