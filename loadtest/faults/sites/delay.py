"""Hands each packet of a TUN device back to the kernel a little later, in place of netem.

It is a process of its own, so that a busy harness adds nothing to the delay.
"""

import os
import select
import sys
from collections import deque
from time import monotonic

_PACKET_BYTES = 1 << 16


def forward(device: int, seconds: float) -> None:
    """Returns when the standard input ends."""
    under_way: deque[tuple[float, bytes]] = deque()
    while True:
        timeout = max(0, under_way[0][0] - monotonic()) if under_way else None
        readable, _, _ = select.select([device, sys.stdin], [], [], timeout)
        if sys.stdin in readable:
            return
        if readable:
            under_way.append((monotonic() + seconds, os.read(device, _PACKET_BYTES)))
        while under_way and under_way[0][0] <= monotonic():
            os.write(device, under_way.popleft()[1])


if __name__ == "__main__":
    forward(int(sys.argv[1]), float(sys.argv[2]))
