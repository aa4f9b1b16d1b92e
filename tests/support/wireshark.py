"""What tshark makes of Diameter messages."""

import subprocess

from tests.support.tools import require

_MALFORMED = "_ws.malformed or _ws.expert.severity == error or _ws.expert.group == Malformed"


def faults(messages, directory):
    """The summary of each that it cannot read, or takes for something else."""
    return _read(messages, directory, "-Y", f"not diameter or {_MALFORMED}").splitlines()


def decoded(messages, directory):
    """Every AVP, in words."""
    return _read(messages, directory, "-O", "diameter")


def _read(messages, directory, *options):
    require("tshark", "text2pcap")
    capture = directory / "diameter.pcap"
    dump = "".join(f"0000 {data.hex(' ')}\n" for data in messages)
    convert = ["text2pcap", "-q", "-T", "3868,3868", "-", capture]
    subprocess.run(convert, input=dump, text=True, check=True, capture_output=True)
    read = ["tshark", "-n", "-r", capture, *options]
    return subprocess.run(read, text=True, check=True, capture_output=True).stdout
