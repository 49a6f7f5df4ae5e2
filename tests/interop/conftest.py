"""A running Tallyhook, and a receiver for it, for checks by tools that we did not write."""

import shutil
import ssl
import subprocess

import pytest
from playwright.sync_api import sync_playwright

from harness import Product, Sink

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    with Product(tmp_path_factory.mktemp("dev")) as running:
        yield running


@pytest.fixture
def sink():
    with Sink() as receiver:
        yield receiver


@pytest.fixture(scope="session")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=[*QUIET, "--test-third-party-cookie-phaseout"]
        )


@pytest.fixture
def page(browser, product):
    """Fails its test on a script error, a breach of the security policy, or a request to another host."""
    context, faults = browser.new_context(base_url=product.url), []
    opened = context.new_page()
    opened.on("pageerror", lambda error: faults.append(error))
    opened.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
    opened.on(
        "request",
        lambda request: (
            request.url.startswith(("http://127.0.0.1:", "http://localhost:")) or faults.append(request.url)
        ),
    )
    opened.on("dialog", lambda dialog: dialog.accept())
    yield opened
    context.close()
    assert faults == []


@pytest.fixture(scope="session")
def certificate(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=loopback -keyout key.pem -out cert.pem"
    extensions = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
    subprocess.run(["openssl", *request.split(), *extensions], cwd=folder, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "cert.pem", folder / "key.pem")
    return str(folder / "cert.pem"), context
