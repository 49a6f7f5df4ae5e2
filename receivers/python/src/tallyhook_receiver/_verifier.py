"""Standard Webhooks signatures."""

import base64
import hmac
import re
import time
from collections.abc import Callable, Iterable
from typing import Protocol

from ._errors import Refused
from ._text import trim

# The sender signs with no more secrets than this. More would only make a forged request costly to check.
_MOST_SIGNATURES = 8

# Takes a signature's version, its bytes, and the signed text.
_Key = Callable[[str, bytes, bytes], bool]


class Headers(Protocol):
    """A dict, or any framework's headers."""

    def items(self) -> Iterable[tuple[str, str]]: ...


class Verifier:
    """Checks that a request is genuine and recent.

    `secret` is a `whsec_` secret or a `whpk_` public key. During a rotation give several, as a list or with spaces
    between. A request's time may be `tolerance` seconds from this machine's.
    """

    def __init__(self, secret: str | Iterable[str], *, tolerance: float = 300) -> None:
        secrets = secret.split() if isinstance(secret, str) else secret
        self._keys = [_key(one) for one in secrets]
        self._tolerance = tolerance
        if not self._keys:
            raise ValueError("the secret is empty")

    def verify(self, body: bytes, headers: Headers, *, now: float | None = None) -> None:
        """Raises `Refused` unless a signature matches. `body` must be the bytes as they came."""
        if not isinstance(body, bytes | bytearray):
            raise TypeError("the body must be the request's bytes, not text or parsed JSON")
        by_name = {name.lower(): value for name, value in headers.items()}
        message_id = _header(by_name, "webhook-id", "[ -~]+")
        sent = _header(by_name, "webhook-timestamp", "[0-9]{1,19}")
        if not abs((time.time() if now is None else now) - int(sent)) <= self._tolerance:
            raise Refused("time", "the request's time is too far from this machine's")
        signed = f"{message_id}.{sent}.".encode() + body
        for offered in _header(by_name, "webhook-signature", "[ -~]+").split(" ")[:_MOST_SIGNATURES]:
            version, _, encoded = offered.partition(",")
            signature = _decode(encoded)
            if any(key(version, signature, signed) for key in self._keys):
                return
        raise Refused("signature", "no signature matches")


def _header(headers: dict[str, str], name: str, pattern: str) -> str:
    value = headers.get(name, "")
    if not re.fullmatch(pattern, value):
        raise Refused("header", f"the {name} header is missing or malformed")
    return value


def _decode(encoded: str) -> bytes:
    """Empty unless it is base64, with or without padding."""
    bare = encoded.rstrip("=")
    try:
        return base64.b64decode(bare + "=" * (-len(bare) % 4), validate=True)
    except ValueError:
        return b""


def _key(secret: str) -> _Key:
    prefix, _, encoded = trim(secret).partition("_")
    decoded = _decode(encoded)
    if prefix == "whsec" and decoded:
        return _hmac_key(decoded)
    if prefix == "whpk" and len(decoded) == 32:
        return _ed25519_key(decoded)
    if prefix == "whsk":
        raise ValueError("a whsk_ secret is the sender's: give the receiver its whpk_ public key")
    raise ValueError("the secret must be whsec_ or whpk_ followed by base64")


def _hmac_key(secret: bytes) -> _Key:
    def made(version: str, signature: bytes, signed: bytes) -> bool:
        return version == "v1" and hmac.compare_digest(hmac.digest(secret, signed, "sha256"), signature)

    return made


def _ed25519_key(public: bytes) -> _Key:
    try:
        from cryptography.exceptions import InvalidSignature
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
    except ImportError as error:
        raise ImportError("a whpk_ key needs the package `cryptography`, which the extra `ed25519` brings") from error
    key = Ed25519PublicKey.from_public_bytes(public)

    def made(version: str, signature: bytes, signed: bytes) -> bool:
        if version != "v1a":
            return False
        try:
            key.verify(signature, signed)
        except InvalidSignature:
            return False
        return True

    return made
