"""Rx sessions and workers that are written straight to the store, so that no peer is ever told."""

import contextlib
import secrets
import time

from nf.bsf.lookup import Ue
from nf.ops.component import running
from nf.rx.model import PeerConnection, Route, Translation, Worker
from nf.rx.store.keys import WORKERS, name_for
from nf.rx.store.lists import Between
from nf.store.patterns.presence import Presence
from nf.store.steps import complete
from tests.support.node import eventually

AF1, AF2, AGENT = "pcscf1.ims.test", "pcscf2.ims.test", "dra.ims.test"
N5 = "http://192.0.2.1:7777"


def ue(number):
    return Ue(f"imsi-00101{number:010}", f"msisdn-1555{number:07}", [f"10.45.0.{number}"])


async def stored(services, session, pcf, af=AF1, *, via="", who=None, age=1):
    """Stores and lists a live session, and gives its name and route. `pcf` may be an N5 origin."""
    book, session, since = services.rx_book, session.encode(), time.time() - age
    name, own = name_for(session), None
    if "/" in pcf:
        uri = f"{pcf}/app-sessions/{name.decode()}"
        own, pcf = Translation(session, af.encode(), b"ims.test", "secret", {}, [], [], uri), ""
    route = Route(pcf.encode(), b"", (via or af).encode(), own, secrets.randbits(32), who or ue(1))
    route.session_id, route.af, route.opened, route.began = session, af.encode(), int(since), since
    book.routes.by_ue.list_session(name, route.ue)
    book.list_live(name, route)
    await complete(book.routes.put(name, route))
    between = Between(route.af_name, route.pcf_name)
    await eventually(lambda: services.store.read("ZSCORE", between.key, name))
    return name, route


def connection(peer, *, dialled=False, suspect=False, address="192.0.2.9:3868"):
    return PeerConnection(peer, address, dialled, time.time(), suspect)


@contextlib.asynccontextmanager
async def announced(store, *connections, down=None, n5=None):
    """Announces a worker that claims these connections."""
    worker = Worker(secrets.token_hex(8), "host", 1, list(connections), down or {}, n5=n5 or {})
    presence = Presence(store, WORKERS, Worker)

    async def is_there():
        return worker in await presence.live()

    async with running([lambda: presence.announce(lambda: worker)]):
        await eventually(is_there)
        yield
