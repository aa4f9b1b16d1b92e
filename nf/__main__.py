"""Where `nf` and `python -m nf` begin."""

import signal
import sys


def main() -> None:
    """Runs the command. SIGHUP must not end a replica during its imports, which take a second.

    No change is lost meanwhile, since the settings file is watched from before it is first read.
    """
    if sys.argv[1:2] in (["serve"], ["notifier"]):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    from nf.cli.main import main as command

    command()


if __name__ == "__main__":
    main()
