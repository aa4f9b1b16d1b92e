"""A call on hold, for an AF that shows it only in the SDP, as Kamailio does.

A silent direction needs no guaranteed bit rate. Its flows and its maximum stay, so a call whose
resumption the AF fails to report is not muted. Open5GS would also ignore a closed gate, and would
not take back a flow that had been removed.
"""

import re
from collections.abc import Sequence

_PORT = re.compile(r"^m=\S+ ([0-9]+)", re.MULTILINE)
_DIRECTION = re.compile(r"^a=(sendonly|recvonly|inactive)\s*$", re.MULTILINE)
_UPLINK_PORT = re.compile(r"^permit in \S+ from \S+ ([0-9]+)")


def silent_directions(codecs: Sequence[str], flows: Sequence[str]) -> list[str]:
    """`Ul`, `Dl`, both or neither, as the offer and the answer in `codecs` have agreed."""
    ports = {_found(_UPLINK_PORT, flow) for flow in flows} - {""}
    own = [sdp for sdp in codecs if _found(_PORT, sdp) in ports]
    # Kamailio calls the callee's offer "uplink" too, so that word decides only between equal ports.
    if len(own) > 1:
        own = [sdp for sdp in own if sdp.startswith("uplink")]
    if len(own) != 1 or len(codecs) != 2:
        return []
    ue, far = (_found(_DIRECTION, sdp) for sdp in sorted(codecs, key=own[0].__ne__))
    ends = {"Ul": (ue, far), "Dl": (far, ue)}
    return [
        direction
        for direction, (sender, receiver) in ends.items()
        if sender in ("recvonly", "inactive") or receiver in ("sendonly", "inactive")
    ]


def _found(pattern: re.Pattern[str], text: str) -> str:
    return match[1] if (match := pattern.search(text)) else ""
