"""`python -m loadtest.scenarios`."""

import contextlib
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import click

from loadtest.processes import NfProcess

_LOCUST = (sys.executable, "-m", "locust", "-f", str(Path(__file__).with_name("locustfile.py")))
_DEFAULTS = (
    *("--headless", "--only-summary", "--users", "34", "--spawn-rate", "20", "--run-time", "30"),
    # Users finish their task and delete what they made.
    *("--stop-timeout", "40"),
    *("--master-bind-host", "127.0.0.1"),
)


@click.command(context_settings={"ignore_unknown_options": True})
@click.option("--host", metavar="URL", help="The server to load. Without it, one is started.")
@click.option(
    "--html",
    type=click.Path(dir_okay=False, path_type=Path),
    default="reports/loadtest.html",
    show_default=True,
    help="The report.",
)
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def main(host: str | None, html: Path, arguments: tuple[str, ...]) -> None:
    """Run the Locust scenarios headless. Exits 1 if any answer is wrong.

    ARGUMENTS go to Locust. They may name the scenarios to run, which are these, by weight:

    \b
      Discovery       10  Hits by IPv4, IPv6 and domain; 15% miss, and 5% are ambiguous
      SessionChurn     3  Registers, may move the address, discovers and deregisters
      PfdFetch         2  Fetches one, several, all or an unknown application
      PfdFanOut        1  Changes PFDs, and times how long until every SMF has them
      BdtNegotiation   1  Creates a policy, selects an offer and gives it back

    They may also be Locust's own options, or ours. Each is shown with its default:

    \b
      --users 34        Users in all. Each has one connection and one request at a time
      --spawn-rate 20   Users started each second
      --run-time 30     Seconds
      --protocol both   http2, http1, or half the users on each
      --pace 10         Tasks a second for each user; 0 is as fast as the answers come
      --subscribers 20  SMFs for each PfdFanOut user

    --processes 4 uses four cores. Over several machines, start one with --master
    --master-bind-host ADDRESS --expect-workers N, and each other with --worker --master-host
    ADDRESS. Locust does not authenticate workers, so the master listens on loopback by default.
    Identities are unique for up to 256 workers of 4,096 users each.

    Use a test deployment, and one run at a time. The UEs have addresses in 240.0.0.0/4 and
    2001:db8::/32, and SUPIs in the test network 001-01. An SMF that has subscribed to all
    applications hears of ours, which are named loadtest-*. Users delete what they have made, but
    BDT policies stay, with nothing booked, until bdt.retention after their window.

    No access token or client certificate is sent. For https, SSL_CERT_FILE names a private CA. The
    notifier must be able to connect back to this machine, for the SMFs of PfdFanOut.
    """
    if "--worker" in arguments:
        sys.exit(_locust(*arguments))
    html.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        if not host:
            directory = stack.enter_context(tempfile.TemporaryDirectory(prefix="nf-load-"))
            host = stack.enter_context(NfProcess("serve", "--data-dir", directory)).url
        status = _locust(*_DEFAULTS, "--host", host, "--html", str(html), *arguments)
    sys.exit(status)


def _locust(*arguments: str) -> int:
    with subprocess.Popen([*_LOCUST, *arguments], stdin=subprocess.DEVNULL) as locust:
        # Ctrl-C reaches Locust by itself. Either way it gets to clean up and write its report.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, lambda *_: locust.terminate())
        return locust.wait()


if __name__ == "__main__":
    main()
