"""Forms and sessions that forgive, a proxy before the console, and the keyboard."""

import http.client
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import requests
from playwright.sync_api import expect

from browsing import MARKUP, click, enter_token, look, portal, says, sign_in, visit
from harness import TOKEN, Product, eventually


def test_every_form_acts_once(page, product, sink):
    sign_in(page, product)
    page.goto("/console/tenants/once/new")
    page.get_by_label("URL", exact=True).fill(sink.url)
    form = page.locator("main form").evaluate("form => [...new FormData(form)]")
    cookies = {one["name"]: one["value"] for one in page.context.cookies()}
    url = page.url
    with ThreadPoolExecutor() as pool:
        answers = list(pool.map(lambda _: requests.post(url, data=form, cookies=cookies, timeout=30), range(4)))
    page.get_by_role("button", name="Create the subscription").dblclick()
    says(page, "The subscription is ready")
    assert {answer.url for answer in answers} == {page.url}
    assert len(product.call("GET", "/tenants/once/subscriptions")["data"]) == 1
    page.goto("/console/tenants/keyed/access")
    click(page, "New key")
    assert "There is no tenant" not in page.content()
    page.reload()
    says(page, "Copy the secret now")
    assert len(product.call("GET", "/tenants/keyed/keys")["data"]) == 1


def test_an_open_form_undoes_no_newer_change(page, product, sink):
    two_lines = "data.total > 1 // the big ones\n&& data.paid"
    made = product.subscribe("stale", url=sink.url, ordered=True, filter=two_lines)
    sign_in(page, product)
    visit(page, made, "/edit")
    product.act(
        made,
        method="PATCH",
        json={"url": f"{sink.url}/new", "topics": ["y"], "ordered": False, "timeout": "3s", "description": "Theirs"},
    )
    page.get_by_label("Description").fill("Mine")
    page.get_by_label("Timeout").fill("4s")
    click(page, "Save")
    says(page, 'description is now "Theirs", and timeout is now "3s"')
    look(page, "conflict")
    click(page, "Save")
    saved = {"url": f"{sink.url}/new", "topics": ["y"], "ordered": False, "timeout": "4s", "description": "Mine"}
    assert (saved | {"filter": two_lines}).items() <= product.act(made, method="GET").items()

    page.goto("/console/tenants/stale/settings")
    product.call("PUT", "/tenants/stale", json={"metadata": {"plan": "pro"}})
    page.get_by_label("Name").fill("Stale Ltd")
    click(page, "Save")
    assert product.call("GET", "/tenants/stale") == {"id": "stale", "name": "Stale Ltd", "metadata": {"plan": "pro"}}


def test_an_event_type_is_neither_wiped_nor_copied(page, product):
    schemas = {"1": {"type": "object"}, "2": {"type": "array"}}
    admin = {"Authorization": f"Bearer {TOKEN}"}
    page.request.post(
        "/api/v1/event-type", headers=admin, data={"name": "a.b", "description": "Old", "schemas": schemas}
    )
    sign_in(page, product)
    click(page, "Event types", "link")
    page.get_by_text("Declare an event type").click()
    page.get_by_label("Name", exact=True).fill("a.b")
    click(page, "Save")
    says(page, '"Name" is taken')
    click(page, "Change", "link")
    expect(page.get_by_label("Name", exact=True)).not_to_be_editable()
    page.get_by_label("Description").fill("New")
    page.get_by_label("Example payload").fill("{oops")
    click(page, "Save")
    says(page, '"Example" is not JSON. Look at line 1, column 2')
    page.get_by_label("Example payload").fill("")
    click(page, "Save")
    saved = page.request.get("/api/v1/event-type/a.b", headers=admin).json()
    assert (saved["description"], saved["schemas"]) == ("New", schemas)

    page.goto("/console/event-types?edit=a.b")
    page.get_by_label("JSON Schema").fill('{"type": "string"}')
    click(page, "Save")
    saved = page.request.get("/api/v1/event-type/a.b", headers=admin).json()
    assert saved["schemas"] == schemas | {"2": {"type": "string"}}
    page.goto("/console/event-types?edit=a.b")
    page.request.delete("/api/v1/event-type/a.b", headers=admin)
    page.get_by_label("Description").fill("Too late")
    click(page, "Save")
    says(page, "has been deleted meanwhile")
    assert page.request.get("/api/v1/event-type/a.b", headers=admin).json()["archived"]


def test_a_refusal_keeps_what_was_typed_and_is_in_plain_words(page, product, sink):
    product.call("PUT", "/event-types/c.d", json={"description": ""})
    made = product.subscribe("typo", url=sink.url)
    own = f"tenants/typo/subscriptions/{made['id']}"
    sign_in(page, product)
    for path, typed, button, words in [
        ("tenants/typo/settings", {"Metadata": '{"seats": 5}'}, "Save", "values are all text"),
        ("tenants/typo/access", {"The key's name": "CI", "Expires in": "soon"}, "New key", "must be a duration"),
        ("tokens", {"Name": "CI", "Expires in": "soon"}, "New token", "must be a duration"),
        (own, {"From": "5", "to": "2"}, "Replay the range", '"To" must not be below "from"'),
        (f"{own}/edit", {"Filter": "data.total >"}, "Save", "something is missing or out of place"),
        (f"{own}/edit", {"Requests at once": "1.5"}, "Save", '"Requests at once" must be a whole number'),
    ]:
        page.goto(f"/console/{path}")
        page.locator("details").evaluate_all("all => all.forEach(one => one.open = true)")
        for label, text in typed.items():
            page.get_by_label(label, exact=True).fill(text)
        click(page, button)
        expect(page.get_by_role("alert")).to_contain_text(words)
        assert {label: page.get_by_label(label, exact=True).input_value() for label in typed} == typed
    with page.expect_popup():
        page.get_by_role("link", name="See what each one holds").click()
    expect(page.get_by_label("Requests at once")).to_have_value("1.5")


def test_a_form_whose_subject_is_deleted_gives_back_what_was_typed(page, product, sink):
    made = product.subscribe("brief", url=sink.url)
    product.call("PUT", "/tenants/brief", json={"name": "Brief"})
    sign_in(page, product)
    for path, label, deleted in [
        (f"brief/subscriptions/{made['id']}/edit", "Description", f"brief/subscriptions/{made['id']}"),
        ("brief/settings", "Name", "brief"),
    ]:
        page.goto(f"/console/tenants/{path}")
        page.get_by_label(label, exact=True).fill(MARKUP)
        product.call("DELETE", f"/tenants/{deleted}")
        click(page, "Save")
        says(page, "Nothing was saved")
        expect(page.locator("#unsaved")).to_contain_text(MARKUP)
        look(page, "unsaved")
    assert "Forged" not in page.request.post(page.url, form={"csrf": "0", "name": "Forged"}).text()


def test_a_customer_whose_link_has_ended_gets_back_what_was_typed(page, product, sink):
    made = product.subscribe("ended", url=sink.url)
    page.goto(portal(product, "ended"))
    visit(page, made, "/edit")
    page.get_by_label("Filter").fill('data.sku == "A   1"')
    product.call("DELETE", "/tenants/ended")
    click(page, "Save")
    says(page, "This link has expired")
    assert all(text in page.locator("#unsaved").inner_text() for text in ('"A   1"', "Requests at once"))


@pytest.mark.parametrize(("path", "button"), [("access", "New key"), ("settings", "Save")])
def test_a_form_does_not_act_on_the_next_tenant_with_its_name(page, product, path, button):
    product.call("PUT", "/tenants/twice", json={"name": "First"})
    sign_in(page, product)
    page.goto(f"/console/tenants/twice/{path}")
    product.call("DELETE", "/tenants/twice")
    product.call("PUT", "/tenants/twice", json={"name": "Second"})
    click(page, button)
    says(page, "has been deleted since the form was opened")
    assert product.call("GET", "/tenants/twice/keys")["data"] == []


def test_links_are_listed_and_ended_and_two_tenants_share_a_browser(page, product, browser):
    back = "https://app.example.test/settings?tab=webhooks"
    for tenant in ("first", "second"):
        product.subscribe(tenant, url=None, description=f"Of the {tenant}")
    link = portal(product, "first", return_url=back, actor="pat@first.test")
    page.goto(link)
    page.context.new_page().goto(portal(product, "second"))
    for name in ("Event types", "Subscriptions"):
        click(page, name, "link")
    says(page, "Of the first")
    click(page, "Feed only", "link")
    click(page, "Send a test event")
    says(page, "A test event is in the feed")

    with browser.new_context(base_url=product.url) as context:
        operator = context.new_page()
        operator.goto("/console/tenants/first/access?from=mail")
        enter_token(operator, "mistyped")
        enter_token(operator)
        assert operator.url.endswith("/console/tenants/first/access?from=mail")
        expect(operator.locator("#links")).to_contain_text("pat@first.test")
        look(operator, "links")
        click(operator, "End")
        elsewhere = {"token": TOKEN, "next": "//elsewhere.test/console/"}
        assert operator.request.post("/signin", form=elsewhere, max_redirects=0).headers["location"] == "/"
    for url in (page.url, link):
        page.goto(url)
        says(page, "This link has expired")
        expect(page.get_by_role("link", name="Go back")).to_have_attribute("href", back)
    assert "Go back" not in page.request.get(link[:-4] + "AAAA").text()


def tab_to(page, name, role="link"):
    target = page.get_by_role(role, name=name).first
    for _ in range(80):
        page.keyboard.press("Tab")
        if target.evaluate("one => one.matches(':focus-visible')"):
            return
    raise AssertionError(f"the keyboard does not reach {name}")


def press(page, name, role="link"):
    tab_to(page, name, role)
    with page.expect_navigation():
        page.keyboard.press("Enter")


def test_the_main_pages_by_keyboard_alone(page, product, sink):
    page.goto("/signin")
    expect(page.get_by_label("Admin or support token")).to_be_focused()
    page.keyboard.type(TOKEN)
    press(page, "Sign in", "button")
    for name in ("Trouble", "Rejected", "Bulk", "Usage", "Tokens", "Audit", "Tenants"):
        press(page, name)
        expect(page.locator("header [aria-current]")).to_have_text(name)
    tab_to(page, "Part of a name", "searchbox")
    page.keyboard.type("keyboard")
    press(page, "Search", "button")
    press(page, "Begin a new tenant")
    tab_to(page, "URL", "textbox")
    page.keyboard.type(sink.url)
    for name in ("Create the subscription", "Send a test event"):
        press(page, name, "button")
    says(page, "answered 200")
    press(page, "Replay", "button")
    sink.wait(2)


class Proxy(BaseHTTPRequestHandler):
    """Serves the product under /hooks, and nothing elsewhere."""

    def do_GET(self):
        if not self.path.startswith("/hooks/"):
            self.server.strays.append(self.path)
            return self.send_error(404)
        upstream = http.client.HTTPConnection("127.0.0.1", self.server.upstream, timeout=30)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        upstream.request(self.command, self.path.removeprefix("/hooks"), body, dict(self.headers))
        answer = upstream.getresponse()
        self.send_response_only(answer.status)
        for name, value in answer.getheaders():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(answer.read())
        upstream.close()

    do_POST = do_GET

    def log_message(self, *_):
        pass


def test_behind_an_https_proxy_with_a_path(browser, certificate, sink, tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        proxy.socket = certificate[1].wrap_socket(proxy.socket, server_side=True, do_handshake_on_connect=False)
        public = f"https://127.0.0.1:{proxy.server_port}/hooks"
        with Product(tmp_path, public_url=public) as product, browser.new_context(ignore_https_errors=True) as context:
            proxy.upstream = product.port
            proxy.strays = []
            threading.Thread(target=proxy.serve_forever, daemon=True).start()
            made = product.subscribe("shop one", url=sink.url)
            page = context.new_page()
            page.goto(f"{public}/console/tenants/shop one")
            enter_token(page)
            click(page, sink.url, "link")
            click(page, "Send a test event")
            says(page, "answered 200")
            for name in page.locator("header nav a").all_inner_texts():
                click(page, name, "link")
                paths = page.locator("a[href], form[action]").evaluate_all(
                    "all => all.map(one => one.href ?? one.getAttribute('action'))"
                )
                assert [path for path in paths if not re.match(f"{public}/|/hooks/", path)] == []
            page.goto(portal(product, "shop one"))
            click(page, sink.url, "link")
            click(page, "Pause")
            eventually("the pause", lambda: product.act(made, method="GET")["status"] == "paused")
            cookies = {(one["path"], one["secure"]) for one in context.cookies()}
            assert cookies == {("/hooks/", True), ("/hooks/console/tenants/shop%20one", True)}
            assert proxy.strays == []
        proxy.shutdown()
