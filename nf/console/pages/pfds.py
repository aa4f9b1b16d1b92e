"""The pages that search, export and delete PFD applications, and that apply a catalogue file."""

import asyncio
import binascii
import contextlib
import zlib
from base64 import b64decode, b64encode

from aiohttp import web

from nf.base.errors import UserError
from nf.console.request import ROWS, SAFE_HEADERS, Field, PageRequest
from nf.ops.requests import MAX_UPLOAD_BYTES
from nf.pfd.files.formats import MEDIA_TYPES, CatalogueError
from nf.pfd.procedures.catalogue import OvertakenError
from nf.pfd.procedures.changes import count_unchanged, fingerprint, tally


async def show(request: PageRequest) -> web.Response:
    catalogue = request.services.pfd.catalogue
    found = await catalogue.search(request["q"], ROWS, request["cursor"])
    return request.page("pfds", found=found, stored=await catalogue.count())


async def application(request: PageRequest) -> web.Response:
    return request.page(
        "application", entry=await request.services.pfd.catalogue.application(request["id"])
    )


async def export(request: PageRequest) -> web.Response:
    if (kind := request["format"]) not in MEDIA_TYPES:
        raise UserError(f"the format must be one of {', '.join(MEDIA_TYPES)}")
    headers = {
        "content-type": MEDIA_TYPES[kind],
        "content-disposition": f'attachment; filename="pfds.{kind}"',
    }
    body = await request.services.pfd.catalogue.export(kind)
    return web.Response(body=body, headers=SAFE_HEADERS | headers)


async def delete(request: PageRequest) -> web.Response:
    catalogue, dry_run = request.services.pfd.catalogue, not request.confirmed
    changes = await catalogue.delete([request["id"]], dry_run=dry_run, audit=request.audit)
    if dry_run:
        return request.page("delete_application", change=changes[0])
    return request.redirect("/pfds", done="application")


async def upload(request: PageRequest) -> web.Response:
    """Shows a preview of what an uploaded catalogue file would change."""
    if not request.confirmed:
        return request.redirect("/pfds")
    form = await request.form()
    if not (file := form.get("file", Field())).filename:
        raise UserError("choose a file first")
    name = file.filename.encode(errors="replace").decode()[-255:]
    return await _apply_or_preview(request, file.data, name, prune="prune" in form, seen=None)


async def apply(request: PageRequest) -> web.Response:
    """Applies a previewed file. The browser sends it again, so no replica has to keep it."""
    if not request.confirmed:
        return request.redirect("/pfds")
    data = _unpacked((await request.form()).get("file", Field()).data)
    return await _apply_or_preview(
        request, data, request["name"], prune=bool(request["prune"]), seen=request["seen"]
    )


async def _apply_or_preview(
    request: PageRequest, data: bytes, name: str, *, prune: bool, seen: str | None
) -> web.Response:
    """Applies the file if it would still make the changes that were previewed, or previews it.

    `seen` is the fingerprint of the previewed changes, or None if there has been no preview.
    """
    catalogue, audit = request.services.pfd.catalogue, request.audit
    try:
        reading = await catalogue.read(data, name, strict=False)
    except CatalogueError as error:
        return request.page("refused_file", 400, name=name, error=error)
    if seen is not None:
        with contextlib.suppress(OvertakenError):
            await catalogue.apply(reading.catalogue, prune=prune, audit=audit, seen=seen)
            return request.redirect("/pfds", done="applied")
    changes = await catalogue.apply(reading.catalogue, prune=prune, audit=audit, dry_run=True)
    return request.page(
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
