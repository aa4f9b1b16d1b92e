"""`nf bindings`."""

from collections.abc import Sequence
from typing import Any

import click

from nf.base.errors import NotFoundError, UserError
from nf.bsf.procedures.search import Ambiguity, BadAddressError, Criteria, FoundBinding
from nf.bsf.service import Bsf
from nf.cli.options import dry_run_option, json_option, with_settings, with_store
from nf.cli.output import Progress, duration, print_json, print_line, print_table
from nf.config import Settings
from nf.store.client import Store

_ADDRESSES = ("ipv4Addr", "ipv6Prefix", "macAddr48")
_PCF_NAMES = ("pcfFqdn", "pcfForUeFqdn", "pcfDiamHost", "pcfSmFqdn")
_PCF_POINTS = ("pcfIpEndPoints", "pcfForUeIpEndPoints", "pcfSmIpEndPoints")


@click.group()
def bindings() -> None:
    """Find and remove PCF bindings."""


@bindings.command()
@click.option("--address", help="IPv4, IPv6 or MAC address, matched as a discovery would.")
@click.option("--supi")
@click.option("--gpsi")
@click.option("--pcf-id", type=click.UUID)
@click.option("--dnn")
@click.option("--ip-domain")
@click.option("--limit", type=click.IntRange(1), default=100, show_default=True)
@json_option
@with_settings
def find(settings: Settings, limit: int, as_json: bool, **given: Any) -> None:
    """Show the bindings that match every option given."""
    wanted = Criteria(**{name: str(value) for name, value in given.items() if value is not None})
    if not wanted.indexed:
        raise UserError("give --address, --supi, --gpsi or --pcf-id")
    try:
        found = with_store(settings, lambda s: Bsf(settings.bsf, s).search.find(wanted, limit))
    except BadAddressError as error:
        raise UserError(f"--address: {error}") from None
    _show(found.bindings, as_json)
    if found.more:
        print_line(f"There are more than {limit}: raise --limit to see them.", err=True)
    if found.ambiguity:
        print_line(_why_ambiguous(found.ambiguity), err=as_json)
    if not found.bindings:
        raise NotFoundError("no binding matches")


@bindings.command()
@click.argument("ids", nargs=-1, required=True)
@dry_run_option
@json_option
@with_settings
def delete(settings: Settings, ids: Sequence[str], dry_run: bool, as_json: bool) -> None:
    """Remove bindings by id or Location. If one is unknown, none is removed."""
    removed = with_store(
        settings, lambda s: Bsf(settings.bsf, s).removal.delete(ids, dry_run=dry_run)
    )
    _show(removed, as_json)
    print_line(_summary(len(removed), dry_run), err=as_json)


@bindings.command()
@click.option("--pcf-id", type=click.UUID, required=True)
@dry_run_option
@json_option
@with_settings
def purge(settings: Settings, pcf_id: object, dry_run: bool, as_json: bool) -> None:
    """Remove every binding of a PCF, but for those that it makes meanwhile."""

    async def remove(store: Store) -> int:
        removal = Bsf(settings.bsf, store).removal
        with Progress("bindings") as progress:
            return await removal.purge(str(pcf_id), dry_run=dry_run, progress=progress.add)

    count = with_store(settings, remove)
    if as_json:
        print_json({"bindings": count, "dryRun": dry_run})
    else:
        print_line(_summary(count, dry_run))


def _why_ambiguous(ambiguity: Ambiguity) -> str:
    opening = f"A discovery by this address is ambiguous: {ambiguity.matches} bindings match."
    if members := ambiguity.differences:
        return f"{opening} They differ in {', '.join(members)}, which a query can add."
    return f"{opening} No filter tells them apart: delete the stale ones, and see bsf.replace."


def _summary(count: int, dry_run: bool) -> str:
    return f"{'Would remove' if dry_run else 'Removed'} {count:,} binding{'s' * (count != 1)}."


def _show(found: Sequence[FoundBinding], as_json: bool) -> None:
    if as_json:
        print_json(found)
    elif found:
        header = ("ID", "KIND", "AGE", "ADDRESS", "DOMAIN", "SUPI", "DNN", "SLICE", "PCF")
        print_table(header, map(_row, found))


def _row(entry: FoundBinding) -> Sequence[object]:
    # Only a PDU session's binding has had these members checked.
    body = entry.binding
    session = body if entry.kind == "pdu" else {}
    snssai = session.get("snssai", {})
    return (
        entry.id,
        entry.kind,
        duration(entry.age_seconds),
        " ".join(session[name] for name in _ADDRESSES if name in session),
        session.get("ipDomain"),
        body.get("supi"),
        session.get("dnn"),
        "-".join(str(snssai[name]) for name in ("sst", "sd") if name in snssai),
        _pcf(body),
    )


def _pcf(body: dict[str, Any]) -> object:
    for name in (*_PCF_NAMES, *_PCF_POINTS, "pcfId"):
        match body.get(name):
            case [{"ipv4Address": address} | {"ipv6Address": address}, *_] | (str() as address):
                return address
    return None
