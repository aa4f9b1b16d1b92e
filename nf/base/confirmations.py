"""Making a change only if it would still do what its dry run has shown.

A dry run gives the `fingerprint` of what it shows, under the name `seen`. The confirmation passes
that back. The procedure works out the fingerprint again, and calls `check_seen` before it writes.
"""

import hashlib

import msgspec

from nf.base.errors import UserError


class OvertakenError(UserError):
    """A change would no longer do what its dry run has shown. The admin API answers with 409."""

    def __init__(self) -> None:
        super().__init__("what this would do has changed since its dry run, so nothing was done")


def fingerprint(*shown: object) -> str:
    """A digest of values that can be written as JSON. Their order counts, so sort any set."""
    return hashlib.sha256(msgspec.json.encode(shown)).hexdigest()[:32]


def check_seen(seen: str | None, current: str) -> None:
    """Raises OvertakenError unless `seen` is the current fingerprint, or None for any."""
    if seen is not None and seen != current:
        raise OvertakenError
