"""`nf bdt list`, `show` and `delete`, which work on the BDT policies of NEFs and AFs."""

import sys
from collections.abc import Sequence

import click

from nf.base.errors import UnavailableError
from nf.base.words import counted
from nf.bdt.model.booking import Offer
from nf.bdt.model.rates import rounded_rate
from nf.bdt.procedures.policies import Deletion
from nf.bdt.procedures.views import PolicyView
from nf.cli.bdt.warnings import WARNING_STATES, print_forecast, warn_of_overbooked
from nf.cli.options import change_store, dry_run_option, json_option, with_settings, with_store
from nf.cli.terminal.output import print_json, print_line, print_table, print_warning
from nf.config import Settings
from nf.ops.audit import Audit
from nf.sbi.problem import Problem
from nf.sbi.types import format_time
from nf.services import Services
from nf.store.errors import StoreError

_OFFER_HEADER = ("START", "STOP", "DOWNLINK", "UPLINK", "RATING GROUP")
_SPARE = ("RATING GROUP", "UPLINK", "DOWNLINK", "AREAS", "STOP", "ASP")


@click.command("list")
@click.option("--asp", metavar="ID", help="Only those of this application service provider.")
@click.option("--overbooked", is_flag=True, help="Only those whose booking no longer fits.")
@json_option
@with_settings
def list_policies(settings: Settings, asp: str | None, overbooked: bool, as_json: bool) -> None:
    """List the policies, earliest first."""
    policies = with_store(settings, lambda services: services.bdt.policies.all(asp))
    overbooked_policies = [policy for policy in policies if policy.overbooked]
    _print(overbooked_policies if overbooked else policies, as_json, only_overbooked=overbooked)
    if not (overbooked or as_json):
        warn_of_overbooked(overbooked_policies)


@click.command()
@click.argument("policy_id", metavar="ID")
@json_option
@with_settings
def show(settings: Settings, policy_id: str, as_json: bool) -> None:
    """Show a policy, by id or Location, and its transfer policies."""
    policy = with_store(settings, lambda services: services.bdt.policies.get(policy_id))
    if as_json:
        print_json(policy.document())
        return
    request = policy.resource.bdt_req_data
    usage = request.vol_per_ue
    volumes = (
        (usage.downlink_volume, "downlink"),
        (usage.uplink_volume, "uplink"),
        (usage.total_volume, "in total"),
    )
    facts = {
        "Policy": policy.id,
        "State": policy.state,
        **({"AF": policy.scs_as_id} if policy.scs_as_id else {}),
        "ASP": request.asp_id,
        "DNN": request.dnn,
        "S-NSSAI": request.snssai and f"{request.snssai.sst} {request.snssai.sd}".strip(),
        "Areas": ", ".join(policy.areas),
        "Desired": f"{request.des_time_int.start_time} to {request.des_time_int.stop_time}",
        "UEs": request.num_of_ues,
        "Per UE": ", ".join(f"{volume:,} bytes {way}" for volume, way in volumes if volume),
        "Warnings": f"to {policy.warnings_to}" if policy.warnings_to else "off",
        **({"Warning": _warning(policy)} if policy.warning else {}),
    }
    for name, value in facts.items():
        print_line(f"{name:9} {value or '-'}")
    print_line("")
    rows = ((o.id, *_offer_cells(o), "yes" if o == policy.selection else "") for o in policy.offers)
    print_table(("ID", *_OFFER_HEADER, "SELECTED"), rows, spare=("RATING GROUP",))
    if policy.overbooked:
        print_warning("this booking no longer fits the capacity")


@click.command()
@click.argument("ids", nargs=-1, required=True)
@dry_run_option
@json_option
@with_settings
def delete(settings: Settings, ids: Sequence[str], dry_run: bool, as_json: bool) -> None:
    """Delete policies by id or Location, and free their capacity.

    If one is unknown, none is deleted. The NEF or AF is not told: its next request gets 404.
    """

    async def work(services: Services, audit: Audit) -> Deletion:
        policies, gone = services.bdt.policies, list[str]()
        try:
            return await policies.delete(ids, dry_run=dry_run, audit=audit, deleted=gone.append)
        except (StoreError, Problem) as error:
            done = f" after deleting {', '.join(gone)}" if gone else ""
            raise UnavailableError(f"the store failed ({error}){done}") from None

    deletion = change_store(settings, work, dry_run=dry_run)
    policies = deletion.policies
    _print(policies, as_json)
    bookings = counted(sum(bool(policy.selection) for policy in policies), "booking")
    count = counted(len(policies), "policy", "policies")
    sentence = f"Would delete {count} and free" if dry_run else f"Deleted {count} and freed"
    print_line(f"{sentence} {bookings}.", err=as_json)
    if deletion.forecast:
        print_forecast(deletion.forecast, dry_run=True)


def _warning(policy: PolicyView) -> str:
    return ": ".join(filter(None, (WARNING_STATES[policy.warning], policy.delivery_error)))


def _print(policies: Sequence[PolicyView], as_json: bool, *, only_overbooked: bool = False) -> None:
    if as_json:
        print_json([policy.document() for policy in policies])
        return

    def state(policy: PolicyView) -> str:
        if not (policy.overbooked and sys.stdout.isatty()):
            return policy.state
        return WARNING_STATES[policy.warning] if only_overbooked else f"{policy.state}, overbooked"

    rows = (
        (
            p.id,
            p.resource.bdt_req_data.asp_id,
            ",".join(p.areas),
            state(p),
            *_offer_cells(p.selection),
        )
        for p in policies
    )
    print_table(("ID", "ASP", "AREAS", "STATE", *_OFFER_HEADER), rows, spare=_SPARE)


def _offer_cells(offer: Offer | None) -> list[object]:
    if not offer:
        return [""] * len(_OFFER_HEADER)
    rates = (rounded_rate(rate) if rate else "" for rate in (offer.downlink, offer.uplink))
    return [*map(format_time, offer.window), *rates, offer.rating_group]
