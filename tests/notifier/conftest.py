import contextlib
import ssl

import pytest

from nf.http.client import Client
from nf.notifier import runner
from nf.notifier.delivery import Deliverer
from nf.notifier.guard import Guard
from nf.notifier.outbox import OUTBOX_LUA
from nf.notifier.poster import Poster
from nf.notifier.settings import NotifierSettings
from nf.ops.component import running
from nf.store.commands import Script
from tests.notifier.support import Queues


@pytest.fixture
def mark(tmp_path):
    (tmp_path / "mark.lua").write_text("outbox_add(ARGV[1])")
    return Script(OUTBOX_LUA, tmp_path / "mark.lua")


@pytest.fixture
def producer(store, mark):
    return Queues(store, mark)


@pytest.fixture
def notifier(store, producer):
    @contextlib.asynccontextmanager
    async def run(*others, **values):
        producers = [producer, *others]
        settings = NotifierSettings(**{"retry_initial": 0.02, "retry_max": 0.05, **values})
        guard = Guard(settings.allow)
        client = Client(ssl.create_default_context, guard.check_address)
        deliverer = Deliverer(settings, Poster(settings, client, guard))
        async with running([lambda: runner.run_notifier(store, producers, deliverer, settings)]):
            yield deliverer
        await client.close()

    return run
