"""The Redis keys of the Rx agent. A name is what `name_for` gives.

Routes spread over a cluster. The keys of the application sessions share one slot with their outbox,
`nf:{rx}:outbox:*`, which holds the deletions that are due. So each translated AAR writes there too.
"""

from hashlib import blake2b

from nf.store.patterns.lease import LIVE_PREFIX

TAG = "rx"

ROUTES = b"nf:rx:"
"""With a Session-Id's name, a string: the `Route` as a MessagePack array. It expires, and its time
to live tells when the last AAR came."""
OF_UE = b"nf:rx-ue:"
"""With the name of a UE's identity, a list that expires: the names of its latest 32 sessions."""
ATTEMPTS_OF_UE = b"nf:rx-ue-attempts:"
"""The same for the requests that went unanswered or came twice, and may have opened a session."""
LIST = b"nf:rx-list:"
"""With the name of an AF and a PCF, a sorted set: their live sessions, by when each needs a look.
With that of one peer alone, the ended sessions of which it must still be told."""
LISTS = b"nf:rx-lists"
"""A sorted set: the peers of each such list, by when it was last in use."""
CALLS = b"nf:rx-calls:"
"""With the same name as a list of live sessions, a sorted set: those of them that are calls."""
PEER_STATES = b"nf:{rx-peers}:states"
"""A hash: each peer's highest Origin-State-Id, and when that was last seen."""
RESTARTS = b"nf:{rx-peers}:restarts"
"""A hash: the restarts that are still to be dealt with."""
LINKS = b"nf:{rx-peers}:links"
"""A hash: when each connection of an AF last worked."""
N5_CHECKS = b"nf:{rx-peers}:n5-checks"
"""A hash: when each PCF with N5 last had all its sessions."""
LAST_UP = LIVE_PREFIX + b"rx-last-up"
"""A string that expires: each peer's `LastUp` by its name, in JSON."""
APP_SESSIONS = b"nf:{rx}:app-sessions"
"""A hash: by its URI's name, each application session that we must delete at a PCF."""
EXPIRIES = b"nf:{rx}:expiries"
"""A sorted set: the same names, by when each session is to be deleted."""
PROOFS = b"nf:{rx}:proofs"
"""A hash: the `Proof` of each of those sessions, in MessagePack."""
UNCHECKED = b"nf:{rx}:unchecked"
"""A sorted set: those of the last minute, by when each is compared with its route."""
INBOXES = LIVE_PREFIX + b"rx-inbox:"
"""With a process's id, a list: the requests and answers that have been handed to it."""
WORKERS = "rx-workers"
"""The tag of the `Presence` in which each process says which peers it is connected to."""

NAME_LENGTH = 32
"""The length of what `name_for` gives."""

# A copy of this is made more quickly than a new one.
_BLANK = blake2b(digest_size=NAME_LENGTH // 2)


def name_for(text: bytes) -> bytes:
    """A BLAKE2b digest that stands for a peer's text, such as a Session-Id, in keys and URIs."""
    (digest := _BLANK.copy()).update(text)
    return digest.hexdigest().encode()
