"""Every key of the Rx agent. docs/internals/keys.md says what each holds."""

from hashlib import blake2b

from nf.store.patterns.lease import LIVE_PREFIX

TAG = "rx"

ROUTES = b"nf:rx:"
"""Followed by the name of a session."""
OF_UE = b"nf:rx-ue:"
"""Followed by the name of a UE."""
ATTEMPTS_OF_UE = b"nf:rx-ue-attempts:"
"""Followed by the name of a UE."""
APP_SESSIONS = b"nf:{rx}:app-sessions"
EXPIRIES = b"nf:{rx}:expiries"
INBOXES = LIVE_PREFIX + b"rx-inbox:"
WORKERS = "rx-workers"


def name_for(text: bytes) -> bytes:
    """For a peer's text, such as a Session-Id."""
    return blake2b(text, digest_size=16).hexdigest().encode()
