"""The admin API and the console, put together."""

import contextlib
from collections.abc import AsyncIterator

from nf.admin.routes import admin_doors
from nf.app import App
from nf.console.routes import Site
from nf.ops.server import Doors


@contextlib.asynccontextmanager
async def open_doors(app: App) -> AsyncIterator[Doors]:
    yield admin_doors(app.services)._replace(console=Site(app.services).answer)
