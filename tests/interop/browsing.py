"""What the tests in Chromium share. Set SCREENSHOTS to a folder to keep a picture of each page."""

import os
import re

from playwright.sync_api import expect

MARKUP = "<img src=x onerror=\"document.title='run'\"><script>document.title='run'</script>"
expect.set_options(timeout=30_000)


def look(page, name):
    """Checks that the page fits a desk and a phone."""
    page.wait_for_load_state()
    for width, scheme in [(390, "dark"), (1280, "light")]:
        page.set_viewport_size({"width": width, "height": 700})
        page.emulate_media(color_scheme=scheme)
        assert page.evaluate("document.documentElement.scrollWidth") <= width, name
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=f"{folder}/{name}-{width}.png", full_page=True)


def click(page, name, role="button"):
    page.get_by_role(role, name=name, exact=True).first.click()
    # A click returns before the next page has all of its text, or its style.
    page.wait_for_load_state()


def sign_in(page, product):
    page.goto(re.search(r"Console +(\S+)", product.banner)[1])
    expect(page.get_by_role("heading", name="Overview")).to_be_visible()


def portal(product, tenant, **request):
    return product.call("POST", f"/tenants/{tenant}/portal-links", json=request)["url"]
