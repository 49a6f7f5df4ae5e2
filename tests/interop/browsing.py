"""What the tests in Chromium share. Set SCREENSHOTS to a folder to keep a picture of each page."""

import os

from playwright.sync_api import expect

from harness import TOKEN, TOOLS

MARKUP = "<img src=x onerror=\"document.title='run'\"><script>document.title='run'</script>"
expect.set_options(timeout=30_000)


def serious_findings(frame):
    frame.evaluate((TOOLS / "node_modules/axe-core/axe.min.js").read_text())
    found = frame.evaluate("axe.run({iframes: false, resultTypes: ['violations']}).then(all => all.violations)")
    serious = [one for one in found if one["impact"] in ("serious", "critical")]
    return [(one["id"], one["nodes"][0]["html"], one["nodes"][0]["failureSummary"]) for one in serious]


def overflow(frame):
    return frame.evaluate("document.documentElement.scrollWidth - document.documentElement.clientWidth")


def look(page, name):
    """Checks that the page fits a desk and a phone, also with large text, and that axe-core finds nothing serious."""
    page.wait_for_load_state()
    frame = page.frames[-1]
    page.set_viewport_size({"width": 390, "height": 700})
    frame.evaluate("document.documentElement.style.fontSize = '200%'")
    assert overflow(frame) <= 0, name
    frame.evaluate("document.documentElement.style.fontSize = ''")
    for width, scheme in [(390, "dark"), (1280, "light")]:
        page.set_viewport_size({"width": width, "height": 700})
        page.emulate_media(color_scheme=scheme)
        assert overflow(frame) <= 0, name
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=f"{folder}/{name}-{width}.png", full_page=True)
        findings = serious_findings(frame)
        assert findings == [], (name, findings)


def click(page, name, role="button"):
    page.get_by_role(role, name=name, exact=True).first.click()
    # A click returns before the next page has all of its text, or its style.
    page.wait_for_load_state()


def enter_token(page, token=TOKEN):
    page.get_by_label("Admin or support token").fill(token)
    click(page, "Sign in")


def sign_in(page, product, token=TOKEN):
    page.goto(f"{product.url}/signin")
    enter_token(page, token)
    expect(page.get_by_role("heading", name="Overview")).to_be_visible()


def visit(page, subscription, rest=""):
    page.goto(f"/console/tenants/{subscription['tenant']}/subscriptions/{subscription['id']}{rest}")


def says(page, text):
    expect(page.locator("body")).to_contain_text(text)


def portal(product, tenant, **request):
    return product.call("POST", f"/tenants/{tenant}/portal-links", json=request)["url"]
