"""The headline figures as a picture."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure as Canvas

from loadtest.bench.figure import Figure
from loadtest.bench.speed import OURS, PEER, PLAIN

_PANELS = {
    "Discovery": "Discovery, requests/s",
    "Register and deregister": "Register and deregister, requests/s",
    "Latency alone, p50": "One request in flight, µs (less is better)",
}


def draw(figures: Sequence[Figure], path: Path, peer_name: str) -> None:
    values = {figure.name: figure.value for figure in figures}
    labels = {OURS: "nf-cluster", PEER: peer_name, PLAIN: "aiohttp (HTTP/1.1)"}
    canvas = Canvas(figsize=(7.5, 4), layout="constrained")
    panels = canvas.subplots(len(_PANELS), height_ratios=(3, 2, 2))
    for axes, (name, title) in zip(panels, _PANELS.items(), strict=True):
        sides = [side for side in labels if f"{name}, {side}" in values]
        bars = axes.barh(
            [labels[side] for side in sides],
            [values[f"{name}, {side}"] for side in sides],
            color=["#1f6feb" if side == OURS else "#9aa4af" for side in sides],
        )
        axes.bar_label(bars, fmt="{:,.0f}", padding=4)
        axes.set_title(title, loc="left", fontsize=10, fontweight="bold")
        axes.invert_yaxis()
        axes.margins(x=0.12)
        axes.set_xticks([])
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "nf"}):
        canvas.savefig(path, metadata={"Creator": None, "Date": None})
