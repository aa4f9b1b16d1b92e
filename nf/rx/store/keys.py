"""The Redis keys of the Rx agent. docs/internals/keys.md says what each holds."""

from hashlib import blake2b

from nf.store.patterns.lease import LIVE_PREFIX

TAG = "rx"

ROUTES = b"nf:rx:"
"""The prefix of a session's route. The digest of its Session-Id follows."""
OF_UE = b"nf:rx-ue:"
"""The prefix of a UE's list of sessions. The digest of the UE's identity follows."""
ATTEMPTS_OF_UE = b"nf:rx-ue-attempts:"
"""The prefix of a UE's list of the sessions that may have opened."""
LIST = b"nf:rx-list:"
"""The prefix of a list of sessions. The digest of its AF and its PCF follows."""
LISTS = b"nf:rx-lists"
CALLS = b"nf:rx-calls:"
"""The prefix of a sorted set of the calls on a list of live sessions. The same digest follows."""
PEER_STATES = b"nf:{rx-peers}:states"
RESTARTS = b"nf:{rx-peers}:restarts"
LINKS = b"nf:{rx-peers}:links"
N5_CHECKS = b"nf:{rx-peers}:n5-checks"
PROOFS = b"nf:{rx}:proofs"
APP_SESSIONS = b"nf:{rx}:app-sessions"
EXPIRIES = b"nf:{rx}:expiries"
UNCHECKED = b"nf:{rx}:unchecked"
INBOXES = LIVE_PREFIX + b"rx-inbox:"
WORKERS = "rx-workers"

NAME_LENGTH = 32
"""The length of what `name_for` gives."""

# A copy of this is made more quickly than a new one.
_BLANK = blake2b(digest_size=NAME_LENGTH // 2)


def name_for(text: bytes) -> bytes:
    """A digest that stands for a peer's text, such as a Session-Id, in keys and callback URIs."""
    (digest := _BLANK.copy()).update(text)
    return digest.hexdigest().encode()
