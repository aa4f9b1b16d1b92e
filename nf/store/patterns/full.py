"""Small writes that must get through a full store."""

from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.servers.pipeline import Reply
from nf.store.steps import Argument

_ANYWAY = Script(lua(__file__, "anyway"))


def write_even_if_full(store: Store, command: str, key: bytes, *args: Argument) -> Reply:
    """The key loses any time to live that it had. This waits for no replica."""
    return store.run(_ANYWAY, [key], [command, *args], write=False)
