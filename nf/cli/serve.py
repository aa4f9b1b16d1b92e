"""`nf serve` and `nf notifier`, which run a whole replica or only its delivery of notifications."""

import click
import uvloop

from nf.admin.health.watch import add_watch
from nf.admin.routes import add_admin
from nf.cli.options import setting_option, settings_sources, with_settings_and_log
from nf.config import Settings, check_files
from nf.console.routes import add_console
from nf.runtime import supervisor

_host = setting_option("--host", "server.host", metavar="ADDRESS", help="[default: 127.0.0.1]")
_ops_port = setting_option(
    "--ops-port", "ops.port", type=int, help="Console, admin API and metrics [default: 9777]."
)


@click.command()
@_host
@setting_option("--port", "server.port", type=int, help="HTTP/2 and HTTP/1.1 [default: 7777].")
@_ops_port
@setting_option("--workers", "server.workers", type=int, help="Worker processes [default: 1].")
@setting_option("--notifier/--no-notifier", "notifier.enabled", help="Run a notifier too.")
@with_settings_and_log
def serve(settings: Settings) -> None:
    """Serve the BSF, the PFD function and BDT policy control."""
    check_files(settings)
    uvloop.run(supervisor.serve(settings, settings_sources(), [add_admin, add_console, add_watch]))


@click.command()
@_host
@_ops_port
@with_settings_and_log
def notifier(settings: Settings) -> None:
    """Deliver notifications. Any number can run."""
    check_files(settings)
    uvloop.run(supervisor.notify(settings, settings_sources()))
