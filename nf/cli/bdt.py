"""`nf bdt`, and its commands for policies."""

from typing import Any

import click

from nf.bdt.model.booking import Offer
from nf.bdt.model.rates import rounded_rate
from nf.bdt.procedures.policies import PolicyView
from nf.bdt.service import Bdt
from nf.cli.bdt_capacity import degradations, degrade, load
from nf.cli.options import json_option, with_settings, with_store
from nf.cli.output import print_json, print_line, print_table
from nf.config import Settings
from nf.sbi.types import format_time

_OFFER_HEADER = ("START", "STOP", "DOWNLINK", "UPLINK", "RATING GROUP")


@click.group(commands=[load, degrade, degradations])
def bdt() -> None:
    """Background data transfer: policies, load and degradations."""


@bdt.command("list")
@click.option("--asp", metavar="ID", help="Only those of this application service provider.")
@json_option
@with_settings
def list_policies(settings: Settings, asp: str | None, as_json: bool) -> None:
    """List the policies, earliest first."""
    policies = with_store(settings, lambda store: Bdt(settings.bdt, store).policies.all(asp))
    if as_json:
        print_json([_document(policy) for policy in policies])
        return
    rows = (
        (
            p.id,
            p.resource.bdt_req_data.asp_id,
            ",".join(p.areas),
            p.state,
            *_offer_cells(p.selection),
        )
        for p in policies
    )
    print_table(("ID", "ASP", "AREAS", "STATE", *_OFFER_HEADER), rows)


@bdt.command()
@click.argument("policy_id", metavar="ID")
@json_option
@with_settings
def show(settings: Settings, policy_id: str, as_json: bool) -> None:
    """Show a policy and its transfer policies."""
    policy = with_store(settings, lambda store: Bdt(settings.bdt, store).policies.get(policy_id))
    if as_json:
        print_json(_document(policy))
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
        "ASP": request.asp_id,
        "DNN": request.dnn,
        "S-NSSAI": request.snssai and f"{request.snssai.sst} {request.snssai.sd}".strip(),
        "Areas": ", ".join(policy.areas),
        "Desired": f"{request.des_time_int.start_time} to {request.des_time_int.stop_time}",
        "UEs": request.num_of_ues,
        "Per UE": ", ".join(f"{volume:,} bytes {way}" for volume, way in volumes if volume),
        "Warnings": f"to {policy.warnings_to}" if policy.warnings_to else "off",
    }
    for name, value in facts.items():
        print_line(f"{name:9} {value or '-'}")
    print_line("")
    rows = ((o.id, *_offer_cells(o), "yes" if o == policy.selection else "") for o in policy.offers)
    print_table(("ID", *_OFFER_HEADER, "SELECTED"), rows)


def _document(policy: PolicyView) -> dict[str, Any]:
    resource = policy.resource
    return {
        "id": policy.id,
        "state": policy.state,
        "areas": policy.areas,
        "bdtPolData": resource.bdt_pol_data,
        "bdtReqData": resource.bdt_req_data,
    }


def _offer_cells(offer: Offer | None) -> list[object]:
    if not offer:
        return [""] * len(_OFFER_HEADER)
    rates = (rounded_rate(rate) if rate else "" for rate in (offer.downlink, offer.uplink))
    return [*map(format_time, offer.window), *rates, offer.rating_group]
