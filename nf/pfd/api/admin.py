"""The admin API's operations on the PFD catalogue."""

from collections.abc import Sequence
from typing import Annotated, Literal

import msgspec
from aiohttp import web
from msgspec import Meta

from nf.base.paging import Page
from nf.ops.audit import Audit
from nf.ops.operations import Changing, OperationInput, Operations, Paged
from nf.pfd.files.formats import MEDIA_TYPES
from nf.pfd.procedures.catalogue import ApplicationDocument, OperatorCatalogue
from nf.pfd.procedures.changes import Change


class Searching(Paged, kw_only=True):
    search: Annotated[str, Meta(description="Text in an id or a rule, in any letter case.")] = ""


class Applying(Changing, kw_only=True):
    prune: Annotated[bool, Meta(description="Remove your applications that it leaves out.")] = False
    strict: Annotated[bool, Meta(description="Refuse a file that draws a warning.")] = False
    name: Annotated[
        str, Meta(max_length=255, description="Tells the format; without it, the content does.")
    ] = "the file"


class Exporting(OperationInput, kw_only=True):
    format: Literal["yaml", "json", "csv"] = "yaml"


class Applied(msgspec.Struct, rename="camel"):
    """The ids of the applications."""

    added: list[str]
    changed: list[str]
    removed: list[str]
    warnings: list[str]
    dry_run: bool


def operations(catalogue: OperatorCatalogue) -> Operations:
    found = Operations()

    @found.get("/pfd/applications")
    async def list_applications(query: Searching) -> Page[ApplicationDocument]:
        """List the applications in the order of their ids."""
        page = await catalogue.search(query.search, query.limit, query.cursor)
        return Page([each.document() for each in page.items], page.next)

    @found.get("/pfd/applications/{application}")
    async def get_application(application: str) -> ApplicationDocument:
        """Show one application."""
        return (await catalogue.application(application)).document()

    @found.delete("/pfd/applications/{application}")
    async def delete_application(application: str, query: Changing, audit: Audit) -> Applied:
        """Remove one application, even an AF's."""
        changes = await catalogue.delete([application], dry_run=query.dry_run, audit=audit)
        return _applied(changes, [], query)

    @found.post("/pfd/apply")
    async def apply_pfds(body: bytes, query: Applying, audit: Audit) -> Applied:
        """Make the store match a YAML, JSON, CSV or .xlsx file, all or nothing."""
        reading = await catalogue.read(body, query.name, strict=query.strict)
        changes = await catalogue.apply(
            reading.catalogue, prune=query.prune, dry_run=query.dry_run, audit=audit
        )
        return _applied(changes, reading.warnings, query)

    @found.get("/pfd/export", answers={200: bytes})
    async def export_pfds(query: Exporting) -> web.Response:
        """Give every application in a form that can be applied."""
        media = {"content-type": MEDIA_TYPES[query.format]}
        return web.Response(body=await catalogue.export(query.format), headers=media)

    return found


def _applied(changes: Sequence[Change], warnings: list[str], query: Changing) -> Applied:
    added, changed, removed = ([c.application_id for c in changes if c.sign == s] for s in "+~-")
    return Applied(added, changed, removed, warnings, query.dry_run)
