"""Each HMAC dialect's requests, checked by PHP itself or by the vendor's own library."""

import base64
import json
import os
import subprocess
import uuid
from dataclasses import replace

import gidgethub
import gidgethub.sansio
import pytest
import standardwebhooks
import stripe
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from shopify_app import ShopifyApp
from slack_sdk.signature import SignatureVerifier

from harness import code_blocks

PAYLOAD = '{"path": "a/b", "name": "Zoë \\u00e9 😀", "note": "<&> \\"q\\" \\\\ \\t", "total": 12.5, "mark": "xyz"}'
ACCOUNT = "4711"


def php(code, **variables):
    """Runs code with `$body`, `$secret` and the like set, and returns what it printed."""
    setup = "extract(array_map('base64_decode', json_decode(stream_get_contents(STDIN), true)));"
    raw = {name: value if isinstance(value, bytes) else value.encode() for name, value in variables.items()}
    encoded = json.dumps({name: base64.b64encode(value).decode() for name, value in raw.items()})
    ran = subprocess.run(["php", "-r", setup + code], input=encoded, capture_output=True, text=True, check=True)
    assert not ran.stderr, ran.stderr
    return ran.stdout


def by_the_docs(page, index=0):
    """The PHP that a dialect's page gives its readers, run on a request as PHP would see it."""

    def verify(hit, subscription):
        server = {f"HTTP_{name.upper().replace('-', '_')}": value for name, value in hit.headers.items()}
        code = "$_SERVER = json_decode($server, true); if ($is_form) parse_str($body, $_POST);"
        code += code_blocks(f"dialects/{page}.md", "php")[index] + "var_export($valid);"
        is_form = "1" if "urlencoded" in hit.headers["Content-Type"] else ""
        known = {"secret": subscription["secret"], "url": subscription["url"], "account": ACCOUNT}
        return {"true": True, "false": False}[
            php(code, body=hit.body, server=json.dumps(server), is_form=is_form, **known)
        ]

    return verify


def unless(error, check):
    def verify(hit, subscription):
        try:
            check(hit, subscription)
        except error:
            return False
        return True

    return verify


def standard(hit, subscription):
    standardwebhooks.Webhook(subscription["secret"]).verify(hit.body, dict(hit.headers))


def ed25519(hit, subscription):
    key = Ed25519PublicKey.from_public_bytes(base64.b64decode(subscription["public_key"].removeprefix("whpk_")))
    signed = f"{hit.headers['webhook-id']}.{hit.headers['webhook-timestamp']}.".encode() + hit.body
    key.verify(base64.b64decode(hit.headers["webhook-signature"].removeprefix("v1a,")), signed)


def github(hit, subscription):
    event = gidgethub.sansio.Event.from_http(hit.headers, hit.body, secret=subscription["secret"])
    assert event.event == "thing.done" and uuid.UUID(event.delivery_id)


def by_stripe(hit, subscription):
    header = hit.headers["Stripe-Signature"]
    stripe.WebhookSignature.verify_header(hit.body.decode(), header, subscription["secret"], tolerance=300)


def shopify(hit, subscription):
    request = {"method": "POST", "url": subscription["url"], "headers": dict(hit.headers), "body": hit.body.decode()}
    return ShopifyApp("client", subscription["secret"]).verify_webhook_req(request).ok


def slack(hit, subscription):
    return SignatureVerifier(subscription["secret"]).is_valid_request(hit.body, dict(hit.headers))


def own_scheme(hit, subscription):
    code = "echo base64_encode(hash_hmac('sha512', \"1:$body\", $secret, true));"
    return hit.headers["X-Sig"] == "n=1;" + php(code, body=hit.body, secret=subscription["secret"])


OWN_SCHEME = {
    "algorithm": "sha512",
    "encoding": "base64",
    "body": '{"text": "{{ type }} by {{ data.name }}", "all": {{ data }}}',
    "signed": "{{ increment_id }}:{{ body }}",
    "headers": {"X-Sig": "n={{ increment_id }};{{ signature }}"},
}
CASES = [
    ("standard", {}, unless(standardwebhooks.WebhookVerificationError, standard)),
    ("standard", {"key": "ed25519"}, unless(InvalidSignature, ed25519)),
    ("shipstream", {}, by_the_docs("shipstream")),
    ("quaderno", {}, by_the_docs("quaderno", 0)),
    ("quaderno", {"encoding": "form"}, by_the_docs("quaderno", 1)),
    ("quaderno", {"signature": "body"}, by_the_docs("quaderno", 2)),
    ("quaderno", {"signature": "body", "encoding": "form"}, by_the_docs("quaderno", 2)),
    ("rotageek", {}, by_the_docs("rotageek")),
    ("courierinvoice", {"account": ACCOUNT}, by_the_docs("courierinvoice")),
    ("custom", {"preset": "github"}, unless(gidgethub.ValidationFailure, github)),
    ("custom", {"preset": "stripe"}, unless(stripe.SignatureVerificationError, by_stripe)),
    ("custom", {"preset": "shopify"}, shopify),
    ("custom", {"preset": "slack"}, slack),
    ("custom", OWN_SCHEME, own_scheme),
]


def deliver(product, sink, **settings):
    tenant = os.urandom(4).hex()
    # Parsing would change this URL, and Quaderno signs it as it was entered.
    subscription = product.subscribe(tenant, url=f"{sink.url.upper()}/a/../hook?é=1", **settings)
    product.publish(tenant, "thing.done", PAYLOAD)
    return sink.wait(1)[0], subscription


@pytest.mark.parametrize(
    ("dialect", "options", "verify"), CASES, ids=[f"{d}-{list(o.values())[:2]}" for d, o, _ in CASES]
)
def test_it_verifies_and_a_changed_byte_does_not(product, sink, dialect, options, verify):
    hit, subscription = deliver(product, sink, dialect=dialect, options=options)
    assert hit.headers["Webhook-Increment-Id"] == "1" and "." not in hit.headers["Webhook-Id"]
    assert verify(hit, subscription)
    assert not verify(replace(hit, body=hit.body.replace(b"xyz", b"xyy")), subscription)


def test_courier_invoice_is_what_php_would_have_written(product, sink):
    hit, _ = deliver(product, sink, dialect="courierinvoice")
    assert php("echo json_encode(json_decode($body));", body=hit.body).encode() == hit.body
    assert json.loads(hit.body)["Data"][0]["received"] == json.loads(PAYLOAD)


def test_both_secrets_verify_a_batch_during_a_rotation(product, sink):
    subscription = product.subscribe("rotating", url=sink.url, batch={})
    rotated = product.call("POST", f"/tenants/rotating/subscriptions/{subscription['id']}/rotate-secret")
    product.publish("rotating", "thing.done", PAYLOAD)
    for secrets in (subscription, rotated):
        standard(sink.wait(1)[0], secrets)
