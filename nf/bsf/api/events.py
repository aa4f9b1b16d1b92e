"""Which UE a request to the BSF was about, where its handler has not said."""

import contextlib

from nf.bsf.rules.matching import ADDRESS_KINDS
from nf.bsf.rules.ue import note, note_binding
from nf.events.model import Event, Ue
from nf.sbi.message import Request, Response
from nf.sbi.problem import Problem
from nf.sbi.query import query_pairs

_NAMING = {"supi", "gpsi", *ADDRESS_KINDS}


def describe(request: Request, response: Response, event: Event) -> None:
    """Names the event's UE from the request, which need not be valid, and from its answer."""
    if event.ue:
        return
    event.ue = ue = Ue()
    with contextlib.suppress(Problem):
        for name, value in query_pairs(request.query):
            if name in _NAMING:
                note(ue, name, value)
    answer = response.body if response.status == 200 else b""
    for message in filter(None, (event.binding, request.body, answer)):
        note_binding(ue, message)
    if answer and event.operation == "bsf.discover":
        event.binding = answer
