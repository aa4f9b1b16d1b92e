"""The admin API's operations on the PFD catalogue."""

from typing import Annotated, Literal

import msgspec
from aiohttp import web
from msgspec import Meta

from nf.base.paging import Page
from nf.ops.audit import Audit
from nf.ops.operations import Changing, Confirming, OperationInput, Operations, Paged
from nf.pfd.files.formats import MEDIA_TYPES
from nf.pfd.files.plain_list import ListTarget
from nf.pfd.procedures.catalogue import ApplicationDocument, OperatorCatalogue
from nf.pfd.procedures.plan import ConflictsError, Divergence, Merge, Plan
from nf.sbi.problem import Problem


class Searching(Paged, kw_only=True):
    search: Annotated[str, Meta(description="Text in an id or a rule, or an address.")] = ""


class Uploading(Confirming, kw_only=True):
    strict: Annotated[bool, Meta(description="Refuse a file that draws a warning.")] = False


class Importing(Uploading, kw_only=True):
    subdomains: Annotated[bool, Meta(description="A bare name includes those below it.")] = False


class Applying(Uploading, kw_only=True):
    prune: Annotated[bool, Meta(description="Remove your applications that it leaves out.")] = False
    merge: Annotated[
        Merge, Meta(description="Which side wins if an export conflicts with later changes.")
    ] = "stop"
    name: Annotated[
        str, Meta(max_length=255, description="Tells the format; without it, the content does.")
    ] = "the file"


class Exporting(OperationInput, kw_only=True):
    format: Literal["yaml", "json", "csv"] = "yaml"
    application: Annotated[str, Meta(description="Export only this application.")] = ""
    bom: Annotated[bool, Meta(description="Begin CSV with the mark that Excel needs.")] = False


class Applied(msgspec.Struct, rename="camel"):
    """The ids of the applications."""

    added: list[str]
    changed: list[str]
    removed: list[str]
    warnings: list[str]
    dry_run: bool
    conflicts: list[str]
    kept: list[str]
    seen: str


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
    async def delete_application(application: str, query: Confirming, audit: Audit) -> Applied:
        """Remove one application, even an AF's."""
        plan = await catalogue.delete(
            [application], dry_run=query.dry_run, audit=audit, seen=query.seen
        )
        return _applied(plan, [], query)

    @found.post("/pfd/applications/{application}/pfds/{pfd}/import")
    async def import_pfd_list(
        application: str, pfd: str, body: bytes, query: Importing, audit: Audit
    ) -> Applied:
        """Replace the rules of one PFD with a plain list of networks or domains."""
        into = ListTarget(application, pfd, query.subdomains)
        reading = await catalogue.read(body, "the list", strict=query.strict, into=into)
        plan = await catalogue.apply(
            reading.catalogue,
            keep_other_pfds=True,
            dry_run=query.dry_run,
            seen=query.seen,
            audit=audit,
        )
        return _applied(plan, reading.warnings, query)

    @found.post("/pfd/apply")
    async def apply_pfds(body: bytes, query: Applying, audit: Audit) -> Applied:
        """Make the store match a YAML, JSON, CSV or .xlsx file, all or nothing."""
        reading = await catalogue.read(body, query.name, strict=query.strict)
        try:
            plan = await catalogue.apply(
                reading.catalogue,
                origin=reading.origin,
                merge=query.merge,
                prune=query.prune,
                dry_run=query.dry_run,
                seen=query.seen,
                audit=audit,
            )
        except ConflictsError as error:
            detail, *errors = str(error).split("\n")
            members = {"errors": errors, "conflicts": _ids(error.conflicts)}
            raise Problem(409, "", detail, members=members) from None
        return _applied(plan, reading.warnings, query)

    @found.get("/pfd/export", answers={200: bytes})
    async def export_pfds(query: Exporting) -> web.Response:
        """Give every application, or one, in a form that can be applied."""
        media = {"content-type": MEDIA_TYPES[query.format]}
        body = await catalogue.export(query.format, query.application, bom=query.bom)
        return web.Response(body=body, headers=media)

    return found


def _applied(plan: Plan, warnings: list[str], query: Changing) -> Applied:
    changes, conflicts, kept = plan.changes, _ids(plan.conflicts), _ids(plan.kept)
    added, changed, removed = ([c.application_id for c in changes if c.sign == s] for s in "+~-")
    warnings = warnings + plan.warnings
    return Applied(added, changed, removed, warnings, query.dry_run, conflicts, kept, plan.seen)


def _ids(found: list[Divergence]) -> list[str]:
    return [each.change.application_id for each in found]
