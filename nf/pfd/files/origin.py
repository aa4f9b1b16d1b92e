"""The mark by which an export says what it was taken from.

    nf-export/STORE/TIME/EXPORT/DIGEST of AF

Every application and every row has it, so that it outlives sorting and the deleting of others. It
is a remark, which earlier releases read past. A part that does not apply is `-`. The digest begins
with one of the application's id, so a row that is copied for a new application brings no past.
"""

import hashlib
import math
import re
from datetime import datetime

from nf.pfd.files.characters import tidy
from nf.pfd.files.findings import Findings, shown
from nf.pfd.files.lint import lookalike_key
from nf.pfd.rules.history import revision_at, time_of
from nf.pfd.rules.merge import Origin

FIELD = "remark"
PREFIX = "nf-export/"

_MARK = re.compile(
    PREFIX + r"(?P<store>[0-9a-f]{8}|-)/(?P<time>[0-9]{8}t[0-9]{6}\.[0-9]{6}z|-)/"
    r"(?P<export>[0-9a-f]{8})/(?:(?P<of>[0-9a-f]{4})(?P<digest>[0-9a-f]{12})|-)(?P<af>\s+of\s+af\b)?"
)


def mark(origin: Origin, name: str = "") -> str:
    """The mark of one application, or without `name` that of the file."""
    time = f"{time_of(origin.revision):%Y%m%dT%H%M%S.%fZ}" if origin.revision else "-"
    digest = _of(name) + origin.digests[name] if name else "-"
    parts = origin.store or "-", time, origin.export, digest
    return PREFIX + "/".join(parts) + " of AF" * (name in origin.of_afs)


class Marks:
    """Gathers the marks in a file's remarks."""

    def __init__(self, findings: Findings) -> None:
        self.origin: Origin | None = None
        """What the file was taken from, or None if it is no export."""
        self._findings = findings
        self._last = "", ""
        self._oldest = math.inf, "~"

    def read(self, remark: str, place: str, name: str = "") -> None:
        """Notes the mark, if any, in a remark on the application `name` or on the file."""
        if (name, remark) == self._last or PREFIX not in remark.lower():
            return
        self._last = name, remark
        found = _MARK.search(remark.lower())
        if not found or (revision := _revision(found["time"])) is None:
            self._findings.warn(place, "the export's mark is damaged, and is not read")
            return
        origin = self.origin = self.origin or Origin(found["store"].strip("-"))
        # Of exports that were pasted together, the oldest says what the file cannot know of.
        if (age := (revision or math.inf, found["export"])) < self._oldest:
            self._oldest, origin.revision, origin.export = age, revision, found["export"]
        if name and found["of"] == _of(name):
            origin.digests.setdefault(name, found["digest"])
            if found["af"]:
                origin.of_afs.add(name)
        elif name and found["of"] == _of(exported := lookalike_key(name)):
            reason = f"{shown(name)} was exported as {shown(exported)}, and is another application"
            self._findings.warn(place, reason)


def _revision(time: str) -> int | None:
    try:
        return 0 if time == "-" else revision_at(datetime.fromisoformat(time.upper()))
    except ValueError:
        return None


def _of(name: str) -> str:
    return hashlib.sha256(tidy(name).encode()).hexdigest()[:4]
