"""`nf bindings`."""

import re
import time
from collections.abc import AsyncIterator, Sequence
from ipaddress import ip_network
from typing import Any

import click
import msgspec

from nf.base.errors import NotFoundError, UserError
from nf.bsf.rules import terms
from nf.bsf.rules.matching import Filters, Query, distinguishing
from nf.bsf.rules.record import Binding, is_id
from nf.bsf.service import Bsf
from nf.cli.options import dry_run_option, json_option, with_settings, with_store
from nf.cli.output import Progress, duration, print_json, print_line, print_table
from nf.config import Settings
from nf.sbi.types import format_time
from nf.store.client import Store

Found = tuple[str, Binding[Any]]
"""A binding and the name of its kind."""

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
    wanted = {name: str(value) for name, value in given.items() if value is not None}
    if not wanted.keys() & {"address", "supi", "gpsi", "pcf_id"}:
        raise UserError("give --address, --supi, --gpsi or --pcf-id")

    async def search(store: Store) -> list[Found]:
        found: dict[bytes, Found] = {}
        async for kind, binding in _candidates(Bsf(settings.bsf, store), wanted):
            if _matches(binding.model, wanted):
                found[binding.id] = (kind, binding)
                if len(found) > limit and "address" not in wanted:
                    break
        return list(found.values())

    found = with_store(settings, search)
    _show(found[:limit], as_json)
    if len(found) > limit:
        print_line(f"There are more than {limit}: raise --limit to see them.", err=True)
    if "address" in wanted and len(found) > 1:
        print_line(_why_ambiguous([binding for _, binding in found]), err=as_json)
    if not found:
        raise NotFoundError("no binding matches")


@bindings.command()
@click.argument("ids", nargs=-1, required=True)
@dry_run_option
@json_option
@with_settings
def delete(settings: Settings, ids: Sequence[str], dry_run: bool, as_json: bool) -> None:
    """Remove bindings by id or Location. If one is unknown, none is removed."""

    async def remove(store: Store) -> list[Found]:
        bsf, targets = Bsf(settings.bsf, store), []
        for name in dict.fromkeys(given.rpartition("/")[2] for given in ids):
            matches = [
                (registry, binding)
                for registry in bsf.registries
                if is_id(name) and (binding := await registry.bindings.get(name.encode()))
            ]
            if not matches:
                raise NotFoundError(f"there is no binding {name}")
            targets += matches
        for registry, binding in () if dry_run else targets:
            await registry.remove(binding, if_unchanged=False)
        return [(registry.bindings.kind.name, binding) for registry, binding in targets]

    removed = with_store(settings, remove)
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
        started = time.time() * 1000
        with Progress("bindings") as progress:
            for registry in Bsf(settings.bsf, store).registries:
                async for batch in registry.bindings.of_pcf(str(pcf_id)):
                    older = [binding for binding in batch if binding.record.created <= started]
                    progress.add(len(older) if dry_run else await registry.remove_all(older))
        return progress.count

    count = with_store(settings, remove)
    if as_json:
        print_json({"bindings": count, "dryRun": dry_run})
    else:
        print_line(_summary(count, dry_run))


async def _candidates(bsf: Bsf, wanted: dict[str, str]) -> AsyncIterator[Found]:
    if "address" in wanted:
        filters = Filters(wanted.get("supi", ""), wanted.get("gpsi", ""))
        filters.dnn, filters.ip_domain = wanted.get("dnn", "").lower(), wanted.get("ip_domain")
        for session in await bsf.discovery.bindings(
            Query("", (_term(wanted["address"]),), filters)
        ):
            yield bsf.sessions.bindings.kind.name, session
        return
    for store in (registry.bindings for registry in bsf.registries):
        if "supi" in wanted or "gpsi" in wanted:
            term = terms.supi(wanted["supi"]) if "supi" in wanted else terms.gpsi(wanted["gpsi"])
            for binding in await store.find(term):
                yield store.kind.name, binding
        else:
            async for batch in store.of_pcf(wanted["pcf_id"]):
                for binding in batch:
                    yield store.kind.name, binding


def _term(address: str) -> terms.Term:
    try:
        network = ip_network(re.sub(r"%[^/]*", "", address), strict=False)
    except ValueError:
        digits = address.replace("-", "").replace(":", "")
        if len(digits) == 12 and set(digits.lower()) <= set("0123456789abcdef"):
            return terms.mac(digits)
        raise UserError(f"--address: {address} is not an IPv4, IPv6 or MAC address") from None
    return (terms.ipv4_network if network.version == 4 else terms.ipv6_prefix)(str(network))


def _matches(model: object, wanted: dict[str, str]) -> bool:
    def spelling(name: str, value: str) -> str:
        return value.lower() if name in ("dnn", "pcf_id") else value

    return all(
        spelling(name, getattr(model, name, "")) == spelling(name, value)
        for name, value in wanted.items()
        if name != "address"
    )


def _why_ambiguous(found: Sequence[Binding[Any]]) -> str:
    opening = f"A discovery by this address is ambiguous: {len(found)} bindings match."
    if members := distinguishing([binding.model for binding in found]):
        return f"{opening} They differ in {', '.join(members)}, which a query can add."
    return f"{opening} No filter tells them apart: delete the stale ones, and see bsf.replace."


def _summary(count: int, dry_run: bool) -> str:
    return f"{'Would remove' if dry_run else 'Removed'} {count:,} binding{'s' * (count != 1)}."


def _show(found: Sequence[Found], as_json: bool) -> None:
    described = [
        {
            "id": binding.id.decode(),
            "kind": kind,
            "created": format_time(binding.record.created // 1000),
            "ageSeconds": max(0, round(time.time() - binding.record.created / 1000)),
            "binding": msgspec.json.decode(binding.record.body),
        }
        for kind, binding in found
    ]
    if as_json:
        print_json(described)
    elif described:
        header = ("ID", "KIND", "AGE", "ADDRESS", "DOMAIN", "SUPI", "DNN", "SLICE", "PCF")
        print_table(header, map(_row, described))


def _row(entry: dict[str, Any]) -> Sequence[object]:
    # Only a PDU session's binding has had these members checked.
    body = entry["binding"]
    session = body if entry["kind"] == "pdu" else {}
    snssai = session.get("snssai", {})
    return (
        entry["id"],
        entry["kind"],
        duration(entry["ageSeconds"]),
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
