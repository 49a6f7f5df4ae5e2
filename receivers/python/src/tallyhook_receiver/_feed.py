"""A subscription's feed."""

import http.client
import re
import ssl
import time
import urllib.request
from dataclasses import dataclass
from urllib.parse import urlsplit

from . import _json
from ._errors import FeedError
from ._event import Event, Hole, parse_list
from ._text import trim

_PAGE = 200
_TIMEOUT = 15
# Well above the largest page that the sender makes.
_MOST_BYTES = 32 << 20
_URL = re.compile(r"https?://[^/?#@]+/[^?#]*")
_VISIBLE = re.compile("[!-~]+")


@dataclass(frozen=True)
class Page:
    events: list[Event]
    head: int


class Feed:
    def __init__(self, url: str, token: str) -> None:
        self._url = trim(url).rstrip("/")
        self._token = trim(token)
        # Neither is quoted, since one may have been given for the other.
        if not (_URL.fullmatch(self._url) and _VISIBLE.fullmatch(self._url)):
            raise ValueError("the feed's URL must be http or https, with no password and no query")
        if not _VISIBLE.fullmatch(self._token):
            raise ValueError("the feed token is empty, or has a character that no token has")
        # It has no handler for redirects, so the token goes to this URL alone.
        self._opener = urllib.request.OpenerDirector()
        self._opener.add_handler(urllib.request.ProxyHandler())
        if self._url.startswith("https"):
            self._opener.add_handler(urllib.request.HTTPSHandler(context=ssl.create_default_context()))
        else:
            self._opener.add_handler(urllib.request.HTTPHandler())

    def subscription(self) -> str:
        """`tenant/id`. It leaves out the host, so that a position outlasts a change of address."""
        found = re.search("/tenants/([^/]+)/subscriptions/([^/]+)/events$", urlsplit(self._url).path)
        if found is None:
            raise ValueError("the feed's URL must end in /tenants/{tenant}/subscriptions/{id}/events")
        return f"{found[1]}/{found[2]}"

    def after(self, position: int, wait: int = 0) -> Page | Hole:
        """What follows `position`. If nothing does, the sender waits up to `wait` seconds for it."""
        query = f"after={position}&limit={_PAGE}" + (f"&wait={wait}s" if wait else "")
        status, body = self._get(query, _TIMEOUT + wait)
        if status not in (200, 410):
            raise FeedError(f"the feed answered {status}: {self._explain(status, body)}", status)
        try:
            fields = _json.fields(body.decode())
            return _page(fields, position) if status == 200 else _hole(fields, position)
        except ValueError:
            # The cause would hold the answer's text.
            raise FeedError(f"the feed answered {status}, but not with what follows {position}", status) from None

    def _get(self, query: str, timeout: float) -> tuple[int, bytes]:
        headers = {"Authorization": f"Bearer {self._token}", "User-Agent": "tallyhook-receiver"}
        request = urllib.request.Request(f"{self._url}?{query}", headers=headers)
        deadline = time.monotonic() + timeout
        body = bytearray()
        try:
            with self._opener.open(request, timeout=timeout) as response:
                while chunk := response.read1(1 << 16):
                    body += chunk
                    if len(body) > _MOST_BYTES:
                        raise FeedError("the feed's answer is too large")
                    if time.monotonic() > deadline:
                        raise FeedError("the feed's answer is too slow")
                return response.status, bytes(body)
        except (OSError, http.client.HTTPException) as error:
            raise FeedError(f"the feed cannot be read: {self._redact(str(error))}") from None

    def _explain(self, status: int, body: bytes) -> str:
        if 300 <= status < 400:
            return "redirects are not followed, so give the feed's final URL"
        try:
            return self._redact(_json.string(_json.fields(body.decode()).get("detail", "")))
        except ValueError:
            return "it gave no reason"

    def _redact(self, text: str) -> str:
        """A proxy may quote the request in its answer."""
        return text.replace(self._token, "[token]")[:300]


def _page(fields: dict[str, str], position: int) -> Page:
    events = parse_list(fields.get("data", ""))
    head = _json.count(fields.get("head", ""))
    if any(event.increment_id != number for number, event in enumerate(events, position + 1)):
        raise ValueError("a number is missing")
    if head > position and not events:
        raise ValueError("the events are missing")
    return Page(events, head)


def _hole(fields: dict[str, str], position: int) -> Hole:
    last = _json.count(fields.get("oldest", "")) - 1
    if last <= position:
        raise ValueError("the hole is empty")
    return Hole(position + 1, last, _json.string(fields.get("reason", '"expired"')))
