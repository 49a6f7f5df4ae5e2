"""What can go wrong. No message holds a secret or a feed token."""

from typing import Literal

Reason = Literal["header", "time", "signature", "body", "size"]


class Refused(Exception):
    """A request is not a genuine webhook. Answer it with `status`."""

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason
        self.status = {"body": 400, "size": 413}.get(reason, 401)


class FeedError(Exception):
    """The feed cannot be read. `status` is that of its answer, if it refused."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class Behind(FeedError):
    """The feed ends below the stored position, so new events would be taken for repeats."""

    def __init__(self, head: int, position: int) -> None:
        super().__init__(
            f"the feed ends at {head}, below the stored position of {position}: "
            "if the sender has started over, call start_over()"
        )
        self.head = head
        self.position = position
