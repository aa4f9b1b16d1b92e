"""`nf bdt`."""

import click

from nf.cli.bdt_capacity import load, plan
from nf.cli.bdt_degradations import degradations, degrade
from nf.cli.bdt_policies import delete, list_policies, show


@click.group(commands=[list_policies, show, delete, plan, load, degrade, degradations])
def bdt() -> None:
    """Background data transfer: policies, capacity and degradations."""
