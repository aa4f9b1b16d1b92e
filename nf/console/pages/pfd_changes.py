"""The pages that change PFDs by a catalogue file, by a plain list or by editing one application.

Each leads to the same preview. The preview's form carries the text and its query says how to read
it, so that no replica has to keep anything until the confirmation.
"""

import asyncio
import binascii
import contextlib
import functools
import zlib
from base64 import b64decode, b64encode

import msgspec
from aiohttp import web

from nf.base.confirmations import OvertakenError
from nf.base.errors import UserError
from nf.console.rendering import link
from nf.console.request import Field, PageRequest
from nf.ops.requests import MAX_UPLOAD_BYTES
from nf.pfd.files.formats import CatalogueError, Reading, write_catalogue
from nf.pfd.files.plain_list import ListTarget
from nf.pfd.procedures.changes import tally
from nf.pfd.procedures.plan import Merge


class Proposal(msgspec.Struct):
    """How the text of a change is to be read and applied."""

    name: str = ""
    prune: bool = False
    merge: Merge = "theirs"
    id: str = ""
    """The application that is edited, or that a list is for."""
    pfd: str = ""
    """The PFD that a list is for."""
    subdomains: bool = False
    digest: str = ""
    """The digest of the application when its editing began."""

    def link(self, path: str, **more: str) -> str:
        return link(path, **msgspec.structs.asdict(self) | more)


async def upload(request: PageRequest) -> web.Response:
    """Shows a preview of what an uploaded catalogue file would change."""
    if not request.confirmed:
        return request.redirect("/pfds", done=request["done"])
    form = await request.form()
    if not (file := form.get("file", Field())).filename:
        raise UserError("choose a file first")
    return await _preview(request, file.data, Proposal(_name_of(file), prune="prune" in form))


async def import_list(request: PageRequest) -> web.Response:
    """Shows the form for a plain list, and then a preview of what the list would change."""
    if not request.confirmed:
        return _form(request, Proposal(id=request["id"]), b"", [])
    form = await request.form()
    file, pasted = form.get("file", Field()), form.get("text", Field()).data
    name, pfd = (form.get(n, Field()).data.decode(errors="replace").strip() for n in ("id", "pfd"))
    proposal = Proposal(_name_of(file) or "the list", id=name, pfd=pfd)
    proposal.subdomains = "subdomains" in form
    if not (name and pfd):
        return _form(request, proposal, pasted, ["name the application and the PFD"])
    if file.filename and pasted.strip():
        return _form(request, proposal, pasted, ["choose a file or paste a list, but not both"])
    return await _preview(request, file.data if file.filename else pasted, proposal)


async def edit(request: PageRequest) -> web.Response:
    """Shows one application as text to edit, and then a preview of what the edit would change."""
    if request.confirmed:
        text = (await request.form()).get("text", Field()).data
        return await _preview(request, text, _proposal(request))
    if not (name := request["id"]):
        return request.redirect("/pfds", done=request["done"])
    entries, origin = await request.services.pfd.catalogue.taken(name)
    written = await asyncio.to_thread(write_catalogue, {name: entries[name].pfds}, "yaml")
    proposal = Proposal("your edit", id=name, digest=origin.digests[name])
    return _form(request, proposal, written.encode(), [])


async def apply(request: PageRequest) -> web.Response:
    """Answers a button of the preview: to apply, to merge otherwise, or to edit again."""
    if not request.confirmed:
        return request.redirect("/pfds", done=request["done"])
    data = _unpacked((await request.form()).get("file", Field()).data)
    if request["again"]:
        return _form(request, _proposal(request), data, [])
    return await _preview(request, data, _proposal(request), request["seen"])


async def _preview(
    request: PageRequest, data: bytes, proposal: Proposal, seen: str = ""
) -> web.Response:
    """Shows what the text would change. If that is the plan which `seen` names, it is applied."""
    try:
        reading = await _read(request, data, proposal)
    except CatalogueError as error:
        if proposal.id:
            return _form(request, proposal, data, error.errors)
        return request.page("refused_file", 400, name=proposal.name, error=error)
    applying = functools.partial(
        request.services.pfd.catalogue.apply,
        reading.catalogue,
        origin=reading.origin,
        merge=proposal.merge,
        prune=proposal.prune,
        keep_other_pfds=bool(proposal.pfd),
        audit=request.audit,
    )
    if seen:
        with contextlib.suppress(OvertakenError):
            await applying(seen=seen)
            if proposal.id:
                name = next(iter(reading.catalogue))
                return request.redirect("/pfds/application", id=name, done="pfds")
            return request.redirect("/pfds", done="applied")
    plan = await applying(dry_run=True)
    overtaken = bool(seen and (plan.changes or plan.conflicts))
    conflicting = {each.change.application_id for each in plan.conflicts}
    others = (change for change in plan.changes if change.application_id not in conflicting)
    return request.page(
        "preview",
        409 if overtaken else 200,
        proposal=proposal,
        plan=plan,
        overtaken=overtaken,
        warnings=reading.warnings + plan.warnings,
        # Removals come first, since only so many changes are shown with their rules.
        others=sorted(others, key=lambda change: "-~+".index(change.sign)),
        removed=sum(change.sign == "-" for change in plan.changes),
        tally=tally(plan.changes),
        packed=b64encode(await asyncio.to_thread(zlib.compress, data)).decode(),
    )


async def _read(request: PageRequest, data: bytes, proposal: Proposal) -> Reading:
    catalogue = request.services.pfd.catalogue
    if proposal.digest:
        return await catalogue.read_edit(data, proposal.name, proposal.id, proposal.digest)
    into = ListTarget(proposal.id, proposal.pfd, proposal.subdomains) if proposal.pfd else None
    return await catalogue.read(data, proposal.name, strict=False, into=into)


def _form(request: PageRequest, proposal: Proposal, text: bytes, errors: list[str]) -> web.Response:
    """The form of an edit or of a list, with what was typed into it."""
    typed = proposal.digest or proposal.name == "the list"
    return request.page(
        "edit_application" if proposal.digest else "import_list",
        400 if errors else 200,
        proposal=proposal,
        lines=text.decode(errors="replace").expandtabs().splitlines() if typed else [],
        errors=errors,
    )


def _proposal(request: PageRequest) -> Proposal:
    try:
        return msgspec.convert(request.query, Proposal, strict=False)
    except msgspec.ValidationError as error:
        raise UserError(f"the address is not one that a preview has given: {error}") from None


def _name_of(file: Field) -> str:
    return file.filename.encode(errors="replace").decode()[-255:]


def _unpacked(packed: bytes) -> bytes:
    unpacker = zlib.decompressobj()
    with contextlib.suppress(binascii.Error, zlib.error):
        data = unpacker.decompress(b64decode(packed), MAX_UPLOAD_BYTES + 1)
        if unpacker.eof:
            return data
    raise UserError("the file has not come back whole from its preview: upload it again")
