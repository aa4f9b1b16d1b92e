"""The PFD catalogue: reading it, and applying a file to it."""

import asyncio
import binascii
import contextlib
import zlib
from base64 import b64decode, b64encode

from aiohttp import web

from nf.base.errors import UserError
from nf.console.request import ROWS, SAFE_HEADERS, Field, Visit
from nf.ops.operations import MAX_UPLOAD_BYTES
from nf.pfd.files.formats import MEDIA_TYPES, CatalogueError
from nf.pfd.procedures.catalogue import OvertakenError
from nf.pfd.procedures.changes import count_unchanged, fingerprint, tally


async def show(visit: Visit) -> web.Response:
    catalogue = visit.services.pfd.catalogue
    found = await catalogue.search(visit["q"], ROWS, visit["cursor"])
    return visit.page("pfds", found=found, stored=await catalogue.count())


async def application(visit: Visit) -> web.Response:
    return visit.page(
        "application", entry=await visit.services.pfd.catalogue.application(visit["id"])
    )


async def export(visit: Visit) -> web.Response:
    if (kind := visit["format"]) not in MEDIA_TYPES:
        raise UserError(f"the format must be one of {', '.join(MEDIA_TYPES)}")
    headers = {
        "content-type": MEDIA_TYPES[kind],
        "content-disposition": f'attachment; filename="pfds.{kind}"',
    }
    body = await visit.services.pfd.catalogue.export(kind)
    return web.Response(body=body, headers=SAFE_HEADERS | headers)


async def delete(visit: Visit) -> web.Response:
    catalogue, dry_run = visit.services.pfd.catalogue, not visit.confirmed
    changes = await catalogue.delete([visit["id"]], dry_run=dry_run, audit=visit.audit)
    if dry_run:
        return visit.page("delete_application", change=changes[0])
    return visit.redirect("/pfds", done="application")


async def upload(visit: Visit) -> web.Response:
    if not visit.confirmed:
        return visit.redirect("/pfds")
    form = await visit.form()
    if not (file := form.get("file", Field())).filename:
        raise UserError("choose a file first")
    name = file.filename.encode(errors="replace").decode()[-255:]
    return await _weigh(visit, file.data, name, prune="prune" in form, seen=None)


async def apply(visit: Visit) -> web.Response:
    """The file comes back from its preview, so that any replica can take it and none keeps it."""
    if not visit.confirmed:
        return visit.redirect("/pfds")
    data = _unpacked((await visit.form()).get("file", Field()).data)
    return await _weigh(visit, data, visit["name"], prune=bool(visit["prune"]), seen=visit["seen"])


async def _weigh(
    visit: Visit, data: bytes, name: str, *, prune: bool, seen: str | None
) -> web.Response:
    """Applies the file if its difference is the one `seen`, and otherwise shows the difference."""
    catalogue, audit = visit.services.pfd.catalogue, visit.audit
    try:
        reading = await catalogue.read(data, name, strict=False)
    except CatalogueError as error:
        return visit.page("refused_file", 400, name=name, error=error)
    if seen is not None:
        with contextlib.suppress(OvertakenError):
            await catalogue.apply(reading.catalogue, prune=prune, audit=audit, seen=seen)
            return visit.redirect("/pfds", done="applied")
    changes = await catalogue.apply(reading.catalogue, prune=prune, audit=audit, dry_run=True)
    return visit.page(
        "preview",
        200 if seen is None else 409,
        name=name,
        prune=prune,
        overtaken=seen is not None,
        warnings=reading.warnings,
        # Removals come first, since only so many changes are shown.
        changes=sorted(changes, key=lambda change: "-~+".index(change.sign)),
        removed=sum(change.sign == "-" for change in changes),
        tally=tally(changes),
        unchanged=count_unchanged(len(reading.catalogue), changes),
        seen=fingerprint(changes),
        packed=b64encode(await asyncio.to_thread(zlib.compress, data)).decode(),
    )


def _unpacked(packed: bytes) -> bytes:
    unpacker = zlib.decompressobj()
    with contextlib.suppress(binascii.Error, zlib.error):
        data = unpacker.decompress(b64decode(packed), MAX_UPLOAD_BYTES + 1)
        if unpacker.eof:
            return data
    raise UserError("the file has not come back whole from its preview: upload it again")
