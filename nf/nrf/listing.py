"""The NRF's list of instances (UriList, TS 29.510 clause 6.1.6.2.25), as real NRFs write it."""

import re
from dataclasses import dataclass
from typing import Any

from nf.sbi.types import INSTANCE_ID

# The second of each is free5GC's, and that of Open5GS before 2.7.6.
_LINKS = ("_links", "_link")
_ITEMS = ("item", "items")
_INSTANCE_URI = re.compile(rf"/({INSTANCE_ID})/?(?:\?[^/]*)?\Z")


@dataclass(frozen=True, slots=True)
class Listing:
    ids: set[str]
    doubt: str = ""
    """Why the NRF seems to have listed more than these."""


def read_listing(body: dict[str, Any]) -> Listing:
    links: object = next((body[name] for name in _LINKS if body.get(name)), {})
    if not isinstance(links, dict):
        return Listing(set(), "its links are no object")
    items: object = next((links[name] for name in _ITEMS if links.get(name)), [])
    found = [_instance_id(item) for item in (items if isinstance(items, list) else [items])]
    if not all(found):
        return Listing(set(filter(None, found)), "a link names no instance id")
    if not found:
        for name, value in (*body.items(), *links.items()):
            if name == "totalItemCount" and value:
                return Listing(set(), "it counts instances but has no link to one")
            if value and isinstance(value, list | dict) and name not in (*_LINKS, "self"):
                return Listing(set(), f"it has the unknown member {name[:40]!r}")
    return Listing(set(found))


def _instance_id(link: Any) -> str:
    href = link.get("href") if isinstance(link, dict) else None
    match = _INSTANCE_URI.search(href) if isinstance(href, str) else None
    return match[1] if match else ""
