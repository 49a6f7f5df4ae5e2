"""The pages for work across tenants, and finding things."""

import re
from datetime import datetime, timedelta

import pika
from playwright.sync_api import expect

from browsing import MARKUP, click, look, portal, says, sign_in, visit
from harness import eventually


def local_time(**ago):
    return f"{datetime.now() - timedelta(**ago):%Y-%m-%dT%H:%M}"


def test_a_support_token_gets_only_its_buttons_and_is_named_in_the_audit_trail(page, product, sink):
    made = product.subscribe("desk", url=sink.url)
    sign_in(page, product)
    click(page, "Tokens", "link")
    page.get_by_label("Name").fill(f"Sam {MARKUP}")
    click(page, "New token")
    secret = page.locator(".copy code").inner_text()
    look(page, "tokens")
    sign_in(page, product, secret)
    assert page.get_by_role("link", name=re.compile("Tokens|Audit")).count() == 0
    buttons = set()
    for path in (
        "rejected",
        "bulk",
        "event-types",
        *(f"tenants/desk/{tab}" for tab in ("access", "settings", "alerts")),
    ):
        page.goto(f"/console/{path}")
        buttons |= set(page.locator("main form[method=post] button").all_inner_texts())
    assert buttons == {"New view-only link"}
    visit(page, made)
    assert page.get_by_role("button", name="Send a test event").count() == 0
    click(page, "Pause")

    sign_in(page, product)
    click(page, "Audit", "link")
    look(page, "audit")
    page.get_by_label("Who").fill(f"Sam {MARKUP}")
    click(page, "Filter")
    expect(page.locator("#audit .lead")).to_have_text([re.compile("subscription.paused"), re.compile("sign_in")])


def test_an_incident_is_paused_canceled_and_replayed(page, product, sink):
    sink.answer = lambda hit: (500, b"")
    made = [product.subscribe(tenant, url=sink.url, retry=[]) for tenant in ("one", "two")]
    for one in made:
        product.publish(one["tenant"], "good", 1)
        product.reaches(one, failed=1)
    sink.answer = lambda hit: (200, b"")
    sign_in(page, product)
    click(page, "Bulk", "link")
    click(page, "Pause all sending")
    product.publish("one", "bad", 1)
    product.reaches(made[0], pending=1)
    look(page, "bulk")
    for action, kind, noun, found in [
        ("cancel", "bad", "events", "1 event"),
        ("replay", "good", "deliveries", "2 deliveries"),
    ]:
        click(page, "Bulk", "link")
        page.locator(f"#{action}").get_by_label("From date").fill(local_time(minutes=5))
        page.locator(f"#{action}").get_by_label("Event type").fill(kind)
        click(page, f"Count {noun} to {action}")
        says(page, f"It has counted {found}. Nothing has been changed.")
        look(page, "bulk-count")
        counted = page.url
        click(page, f"{action.capitalize()} {found}")
        page.goto(counted)
        click(page, "It has since been run.", "link")
        says(page, f"It has {'canceled' if action == 'cancel' else 'found'} {found}")
    assert len(sink.hits) == 2
    assert "All sending is paused" in page.request.get("/console/nowhere").text()
    click(page, "Resume all sending")
    for one in made:
        product.reaches(one, delivered=1, pending=0)
    expect(page.locator("#paused")).to_be_empty()
    click(page, "Usage", "link")
    expect(page.locator("#busiest .lead")).to_have_text(["one", "two"])
    look(page, "usage")


def test_all_in_trouble_are_listed_and_one_that_skips_much_comes_first(page, product, sink):
    sink.answer = lambda hit: (410 if hit.path == "/gone" else 500, b"")
    for n in range(55):
        last = product.subscribe("many", url=f"{sink.url}/{n}", retry=[])
    gone = product.subscribe("skipper", url=f"{sink.url}/gone")
    for tenant in ("many", "many", "skipper"):
        product.publish(tenant, "x", 1)
    product.reaches(gone, status="disabled")
    product.call("POST", "/tenants/skipper/events/batch", json={"events": [{"type": "x", "data": 1}] * 300})
    product.reaches(gone, increment_id=301)
    product.reaches(last, failed=2)
    sign_in(page, product)
    expect(page.locator("#trouble .lead").first).to_contain_text("/gone")
    click(page, "See all 56", "link")
    click(page, "Next page", "link")
    expect(page.locator("#trouble tbody tr")).to_have_count(6)
    look(page, "trouble")
    click(page, "Disabled", "link")
    says(page, "1 subscription.")


def test_rejections_beyond_the_list_are_counted_found_and_discarded(page, product):
    with pika.BlockingConnection(pika.URLParameters(product.amqp_url)) as connection:
        channel = connection.channel()
        # RabbitMQ may drop what it has not confirmed when the connection closes.
        channel.confirm_delivery()
        for n in range(1103):
            properties = pika.BasicProperties(message_id=f"bad-{n}-")
            channel.basic_publish("tallyhook.events", "x", f"{'no JSON ' * 40} end of {n}", properties)
    sign_in(page, product)
    eventually("all of them", lambda: "1,103 messages wait" in page.request.get("/console/rejected").text())
    click(page, "Rejected", "link")
    page.get_by_label("Cause, type, tenant or event id").fill("bad-7-")
    click(page, "Filter")
    expect(page.locator("#rejected tbody tr")).to_have_count(1)
    look(page, "rejected-filter")
    page.goto("/console/tenants/default/events?q=bad-9-")
    page.get_by_role("link", name="not_json").click()
    expect(page.locator("#message")).to_contain_text("end of 9")
    look(page, "rejected-message")
    click(page, "Rejected events", "link")
    click(page, "Discard all")
    says(page, "1,103 taken out")
    says(page, "No rejected message is waiting")


def test_a_tenant_is_found_by_any_part_of_a_name_and_none_is_made_by_mistake(page, product):
    product.call("PUT", "/tenants/c-217", json={"name": "Wönka 217 Ltd"})
    product.subscribe("nameless-217", url=None)
    for tenant, name in [("a-1", "Acme Two"), ("z-1", "Acme")]:
        product.call("PUT", f"/tenants/{tenant}", json={"name": name})
    sign_in(page, product)
    click(page, "Tenants", "link")
    for text, found in [
        ("acme", ["z-1", "a-1"]),
        ("217", ["Wönka 217 Ltd", "nameless-217"]),
        ("WÖNKA 217 ltd", ["Wönka 217 Ltd"]),
    ]:
        page.get_by_role("searchbox").fill(text)
        click(page, "Search")
        expect(page.locator(".rows a")).to_contain_text(found)
    look(page, "tenant-search")
    page.locator(".rows a").click()
    expect(page.get_by_role("heading", level=1)).to_have_text("Wönka 217 Ltd")
    page.goto("/console/tenants/Wonka/settings")
    says(page, "There is no tenant with the id Wonka")
    form = {"csrf": page.locator("[name=csrf]").first.input_value(), "name": "Made by mistake"}
    assert page.request.post(page.url, form=form).status == 404


def test_an_event_says_why_each_endpoint_did_not_get_it(page, product, sink):
    kinds = [{}, {"topics": ["y"]}, {"channels": ["eu"]}, {"filter": "data.total > 5"}, {"filter": "data.nothing > 5"}]
    made = [product.subscribe("why", url=sink.url, **settings) for settings in kinds]
    event = product.publish("why", "x", '{"total": 1}')["id"]
    product.reaches(made[0], delivered=1)
    product.subscribe("why", url=sink.url)
    page.goto(portal(product, "why"))
    visit(page, made[1], f"?q={event}")
    click(page, "See why not", "link")
    reasons = [
        "not take this type",
        "only events on eu",
        "did not let it through",
        "no field `nothing`",
        "created after",
    ]
    expect(page.locator("#reasons tbody tr")).to_contain_text(reasons)
    look(page, "reasons")
    for path, listing, empty in [
        ("events", "#events", "No events"),
        (f"subscriptions/{made[0]['id']}", "#deliveries", "No deliveries"),
    ]:
        page.goto(f"/console/tenants/why/{path}")
        for label, words in [("From date", "delivered"), ("To date", f"{empty} between these dates")]:
            page.get_by_label(label).fill(local_time(minutes=5))
            click(page, "Filter")
            expect(page.locator(listing)).to_contain_text(words)
    page.goto("/console/tenants/why/events?q=unknown")
    says(page, "The oldest event that is kept was created")


def test_buttons_claim_only_what_happened(page, product, sink):
    for name, deprecated in [("old.type", True), ("real.type", False)]:
        product.call("PUT", f"/event-types/{name}", json={"description": "", "deprecated": deprecated})
    sink.answer = lambda hit: (410, b"")
    made = product.subscribe("truth", url=sink.url)
    product.act(made, "pause")
    page.goto(portal(product, "truth"))
    for tab in ("", "/edit", "/secret"):
        visit(page, made, tab)
        expect(page.get_by_label("The test event's type").locator("option")).to_have_text(["real.type"])
    click(page, "Send a test event")
    says(page, "The test event is held, and has not been sent yet")
    assert page.get_by_role("button", name="Retry now").count() == 0
    form = {"csrf": page.locator("[name=csrf]").first.input_value(), "number": "1"}
    assert "was in line" in page.request.post(re.sub("deliveries/.*", "replay", page.url), form=form).text()
    click(page, "Resume")
    product.reaches(made, status="disabled")
    sink.answer = lambda hit: (200, b"back")
    page.reload()
    click(page, "Send a test event")
    says(page, "The test event arrived")
    assert sink.hits[1].headers["Webhook-Increment-Id"] == "2"
    assert product.act(made, method="GET")["status"] == "disabled"
    look(page, "trial")
    for action in ("resume", "pause"):
        product.act(made, action)
    visit(page, made)
    questions = []
    page.on("dialog", lambda dialog: questions.append(dialog.message))
    click(page, "Send everything outstanding")
    product.reaches(made, status="active", pending=0)
    assert questions == ["This also resumes the subscription. Go on?"]

    for _ in range(3):
        product.act(made, "rotate-secret", json={"overlap": "7d"})
    click(page, "Signing", "link")
    click(page, "End it now")
    assert len(product.act(made, "secret", "GET")["previous"]) == 2
    look(page, "old-secrets")
    page.get_by_label("The old one also signs for").select_option("0s")
    click(page, "Rotate")
    assert product.act(made, "secret", "GET")["previous"] == []


def test_a_failure_for_good_keeps_its_error_at_the_top_after_a_success(page, product, sink):
    sink.answer = lambda hit: (200 if sink.hits else 503, b"")
    made = product.subscribe("healed", url=sink.url, retry=[])
    for outcome in ("failed", "delivered"):
        product.publish("healed", "x", 1)
        product.reaches(made, **{outcome: 1})
    sign_in(page, product)
    visit(page, made)
    expect(page.locator("#held")).to_contain_text("Last error: answered 503")


def test_the_runbook_is_a_page_with_an_anchor_for_each_alert(page):
    page.goto("/runbook#tallyhookstillpaused")
    expect(page.locator("h2:target, h3:target")).to_have_text("TallyhookStillPaused")
    assert page.locator("main a:not([href^='#'])").count() == 0
    look(page, "runbook")
