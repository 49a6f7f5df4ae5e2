"""SNS messages, checked by both outside validators. One needs https, so a TLS front is put before the API."""

import html
import json
import re
import socket
import socketserver
import ssl
import subprocess
import threading
from urllib.parse import urlparse

import pytest
import requests
from sns_message_validator import SignatureVerificationFailureException, SNSMessageValidator

from harness import Product, node
from test_signatures import PAYLOAD, php

VALIDATE = """
import Validator from "sns-validator";
new Validator(/^localhost:\\d+$/).validate(process.env.MESSAGE, (error) => console.log(error?.message ?? "valid"));
"""


class Front(socketserver.BaseRequestHandler):
    """Passes on one GET."""

    def handle(self):
        with self.server.tls.wrap_socket(self.request, server_side=True) as client:
            with socket.create_connection(("127.0.0.1", self.server.behind)) as api:
                api.sendall(client.recv(65536).replace(b"keep-alive", b"close"))
                while chunk := api.recv(65536):
                    client.sendall(chunk)


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dev")
    make = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=DNS:localhost"
    subprocess.run([*make.split(), "-keyout", "key.pem", "-out", "ca.pem"], cwd=folder, check=True, capture_output=True)
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Front) as front, pytest.MonkeyPatch.context() as patch:
        front.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        front.tls.load_cert_chain(folder / "ca.pem", folder / "key.pem")
        for variable in ("REQUESTS_CA_BUNDLE", "NODE_EXTRA_CA_CERTS"):
            patch.setenv(variable, str(folder / "ca.pem"))
        with Product(folder, public_url=f"https://localhost:{front.server_address[1]}") as running:
            front.behind = running.port
            threading.Thread(target=front.serve_forever, daemon=True).start()
            yield running
            front.shutdown()


def confirm_before_answering(hit):
    message = json.loads(hit.body)
    if message["Type"] == "SubscriptionConfirmation":
        requests.get(message["SubscribeURL"], timeout=10).raise_for_status()
    return 200, b""


def check(hit):
    message = json.loads(hit.body)
    changed = message | {"Message": message["Message"][:-1] + "!"}
    # The Node validator leaves Token out of this one's signed text, unlike the protocol and the other validator.
    if message["Type"] != "UnsubscribeConfirmation":
        assert node(VALIDATE, MESSAGE=json.dumps(message)) == "valid"
        assert "signature is invalid" in node(VALIDATE, MESSAGE=json.dumps(changed))
    # The Python validator knows only SHA-1.
    if message["SignatureVersion"] == "1":
        validator = SNSMessageValidator(cert_url_regex=r"^https://localhost:\d+/")
        validator.validate_message(message)
        with pytest.raises(SignatureVerificationFailureException, match="Invalid signature"):
            validator.validate_message(changed)
    return message


@pytest.mark.parametrize("options", [{}, {"signature_version": "2"}, {"subject": "Hello"}], ids=str)
def test_every_kind_of_message_verifies(product, sink, options):
    tenant, sink.answer = f"sns{sink.server_port}", confirm_before_answering
    product.subscribe(tenant, url=sink.url, dialect="sns", options=options)
    assert check(sink.wait(1)[0])["SignatureVersion"] == options.get("signature_version", "1")
    product.publish(tenant, "thing.done", PAYLOAD)
    notification = check(sink.wait(2)[1])
    assert notification["Message"] == PAYLOAD
    requests.get(notification["UnsubscribeURL"], timeout=10).raise_for_status()
    assert check(sink.wait(3)[2])["Type"] == "UnsubscribeConfirmation"


def test_the_portal_s_snippet_takes_only_genuine_messages_for_its_topic(product, sink):
    sink.answer = confirm_before_answering
    own = product.subscribe("own", url=sink.url, dialect="sns")
    genuine = sink.wait(1)[0].body.decode()
    product.subscribe("other", url=sink.url, dialect="sns")
    link, session = product.call("POST", "/tenants/own/portal-links")["url"], requests.Session()
    cookie = session.get(product.url + urlparse(link).path, allow_redirects=False).headers["Set-Cookie"].split(";")[0]
    page = session.get(
        f"{product.url}/console/tenants/own/subscriptions/{own['id']}/secret", headers={"Cookie": cookie}
    )
    code = html.unescape(re.search(r'id="snippet"[^>]*>(.*?)</pre>', page.text, re.S)[1])
    code = "const { body, host } = process.env;" + code.replace(";\n});", "; console.log(valid); });")
    bodies = [genuine, json.dumps(json.loads(genuine) | {"Message": "changed"}), sink.wait(2)[1].body.decode()]
    assert [node(code, body=body, host=urlparse(link).netloc) for body in bodies] == ["true", "false", "false"]


def test_a_tabs_client_subscribes_with_a_hash_made_by_php(product, sink):
    key, url, sink.answer = product.call("POST", "/tenants/tabs/keys"), f"{sink.url}/é?k=a b", confirm_before_answering
    code = "$all = ['url' => $url, 'APIKEY' => $id, 'APISECRET' => $secret]; ksort($all);"
    digest = php(code + "echo hash('sha256', json_encode($all));", url=url, id=key["id"], secret=key["secret"])
    subscribe, query = (
        f"{product.url}/compat/tabs/webhook/subscribe/",
        {"url": url, "APIKEY": key["id"], "hash": digest},
    )
    assert requests.get(subscribe, params=query | {"url": sink.url}, timeout=10).status_code == 401
    assert requests.get(subscribe, params=query, timeout=30).status_code == 200
    check(sink.wait(1)[0])
    product.publish("tabs", "ImageUpdate", '{"updatedid": "7_NO", "updateadditionaldata": "vue/été 😀.jpg"}')
    record = json.loads(check(sink.wait(2)[1])["Message"])
    assert (record["id"], record["updatename"], record["updateadditionaldata"]) == (1, "ImageUpdate", "vue/été 😀.jpg")
