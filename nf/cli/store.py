"""`nf store switchover`, which lets a Redis replica take the place of its primary."""

import click

from nf.admin.switchover import replace_primary
from nf.cli.options import change_store, dry_run_option, json_option, with_settings
from nf.cli.terminal.output import print_json, print_line
from nf.config import Settings


@click.group()
def store() -> None:
    """Work on the Redis servers."""


@store.command()
@click.argument("primary", required=False)
@dry_run_option
@json_option
@with_settings
def switchover(settings: Settings, primary: str | None, dry_run: bool, as_json: bool) -> None:
    """Let a replica take the place of a primary, and lose no write.

    In a cluster, PRIMARY is the host:port that `nf status` shows.
    """
    done = change_store(
        settings,
        lambda services, audit: replace_primary(
            services.store, primary, dry_run=dry_run, audit=audit
        ),
        dry_run=dry_run,
    )
    if as_json:
        print_json(done)
    elif dry_run:
        print_line(f"Would replace {done.old} with one of {', '.join(done.replicas)}.")
    else:
        print_line(f"{done.new} is now the primary, and {done.old} is its replica.")
