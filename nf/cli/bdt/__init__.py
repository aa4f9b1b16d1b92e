"""`nf bdt`, the commands for background data transfer: policies, capacity and degradations."""

import click

from nf.cli.bdt.capacity import load, plan
from nf.cli.bdt.degradations import degradations, degrade
from nf.cli.bdt.policies import delete, list_policies, show


@click.group(commands=[list_policies, show, delete, plan, load, degrade, degradations])
def bdt() -> None:
    """Background data transfer: policies, capacity and degradations."""
