"""How the trace reads an HTTP request, an Rx message or a notification that a `Tap` has passed on.

Each of the three has a class. `failed` and `ue` are called for all traffic, to match it against the
watches. `summary` costs more, and is worked out only for what is shown.
"""

import contextlib
from collections.abc import Awaitable, Sequence
from dataclasses import dataclass
from http import HTTPStatus
from typing import Literal, NamedTuple
from urllib.parse import urlsplit

import msgspec

from nf.bsf.procedures.operator.explanation import Explainer, Verdict
from nf.bsf.procedures.operator.search import FoundBinding
from nf.bsf.rules import terms
from nf.bsf.rules.matching import ADDRESS_KINDS, Query
from nf.bsf.rules.ue import Ue, note, note_binding, note_mentions
from nf.diameter import codes
from nf.diameter import dispatch as diameter
from nf.diameter.message import DiameterError, Message
from nf.diameter.metrics import COMMANDS
from nf.http import dispatch as http
from nf.notifier.delivery import Attempt
from nf.rx.rules.ue import ue_query
from nf.sbi.message import Response
from nf.sbi.problem import Problem
from nf.sbi.query import query_pairs
from nf.store.errors import StoreError

_NAMING = {"supi", "gpsi", *ADDRESS_KINDS}
_DISCOVERY = "bsf.discover"
_ANSWERED_WITH_BINDING = (_DISCOVERY, "bsf.register")
_SENT_TO_AF = (codes.RE_AUTH, codes.ABORT_SESSION)
_LONGEST_PROBLEM = 16 * 1024


class Summary(NamedTuple):
    """The members of an `Event` that describe an exchange in text."""

    kind: Literal["http", "diameter", "notification"]
    peer: str
    operation: str
    result: str
    why: str
    placed: str = ""


@dataclass(slots=True)
class HttpRequest:
    """An HTTP request that we have answered."""

    exchange: http.Exchange

    @property
    def failed(self) -> bool:
        response = self.exchange.response
        nothing = self.exchange.operation.startswith(_DISCOVERY) and response.body in (b"", b"[]")
        return response.status >= 400 or nothing

    def names_other(self, identities: Sequence[bytes]) -> bool:
        """Whether the response is a binding with a SUPI, and has none of these identities.

        Each identity is a JSON string with its quotes. This parses nothing, and so rules out most
        of the traffic cheaply.
        """
        body = self.exchange.response.body
        if self.exchange.operation not in _ANSWERED_WITH_BINDING or b'"supi":"' not in body:
            return False
        return not any(identity in body for identity in identities)

    def ue(self) -> Ue:
        request, response, operation, _ = self.exchange
        if request and isinstance(request.subject, Ue):
            return request.subject
        ue = Ue()
        if request and (operation.startswith("bsf.") or not operation):
            with contextlib.suppress(Problem):
                for name, value in query_pairs(request.query):
                    if name in _NAMING:
                        note(ue, name, value)
            # A binding that was registered comes back as it was sent.
            answer = response.body if response.status == 200 else b""
            for message in (request.subject, request.body, answer):
                if message and isinstance(message, bytes):
                    note_binding(ue, message)
        return ue

    async def summary(self, explainer: Explainer) -> Summary:
        request, response, operation, _ = self.exchange
        why = _refusal(response) if response.status >= 400 else ""
        if not request:
            return Summary("http", "", "unreadable", str(response.status), why)
        if operation == _DISCOVERY and response.status == 200:
            pcf = FoundBinding("", "", "", 0, msgspec.json.decode(response.body)).pcf
            why = f"PCF {pcf}" if pcf else ""
        elif operation == _DISCOVERY and response.status in (204, 404):
            why = await _why_missed(explainer.of_parameters(request.query))
        elif self.failed and not why:
            why = "no binding matches"
        agent = request.headers.get(b"user-agent", b"").decode(errors="replace")
        peer = f"{agent.partition('-')[0].partition(' ')[0][:24]} {request.caller}".strip()
        # The rest of a callback's path is a secret.
        path = b"/".join(request.path.split(b"/")[:4])
        operation = operation or (request.method + b" " + path).decode(errors="replace")[:100]
        return Summary("http", peer, operation, str(response.status), why)


@dataclass(slots=True)
class RxMessage:
    """An Rx request, received or sent, with its answer."""

    exchange: diameter.Exchange

    @property
    def failed(self) -> bool:
        return not codes.is_success_or_redirect(self.exchange.answer.result)

    @property
    def session(self) -> bytes | None:
        """The Session-Id of a RAR or ASR whose UE is not yet known, and otherwise None.

        Only the session's route can tell which UE such a message is about.
        """
        request = self.exchange.request
        unknown = request.subject is None and request.command in _SENT_TO_AF
        return next(iter(request.all(codes.SESSION_ID)), None) if unknown else None

    def ue(self) -> Ue:
        if isinstance(known := self.exchange.request.subject, Ue):
            return known
        if not (query := _query(self.exchange.request)):
            return Ue()
        asked = [] if query.kind == "identity" else list(map(terms.written, query.terms))
        filters = query.filters
        return Ue(filters.supi, filters.gpsi, asked) if filters else Ue(addresses=asked)

    async def summary(self, explainer: Explainer) -> Summary:
        peer, request, answer, _ = self.exchange
        origin, reason = (_text(answer, code) for code in (codes.ORIGIN_HOST, codes.ERROR_MESSAGE))
        unbound = request.subject is None and answer.result >= 5000
        if unbound and reason.startswith("no PCF") and (query := _query(request)):
            reason = await _why_missed(explainer.of_query(query))
        why = f"{origin}: {reason}" if reason else f"answered by {origin}"
        why += f"; {request.remark}" if request.remark else ""
        operation = f"rx.{COMMANDS.get(request.command, request.command)}"
        return Summary(
            "diameter", peer.decode(), operation, str(answer.result), why, request.placed
        )


@dataclass(slots=True)
class Notification:
    """One attempt of the notifier to deliver something."""

    exchange: Attempt

    @property
    def failed(self) -> bool:
        reply = self.exchange.outcome
        return not (isinstance(reply, Response) and self.exchange.delivery.done_after(reply.status))

    def ue(self) -> Ue:
        ue = Ue(self.exchange.delivery.supi)
        if ue.supi:
            note_mentions(ue, self.exchange.delivery.body)
        return ue

    async def summary(self, explainer: Explainer) -> Summary:
        service, subscription, delivery, reply, _ = self.exchange
        if isinstance(reply, Response):
            result, why = str(reply.status), f": {_refusal(reply)}" if self.failed else ""
        else:
            result, why = "none", f": {reply}"
        peer = urlsplit(delivery.uri).netloc.rpartition("@")[2]
        operation = "rx.delete_at_pcf" if service == "rx" else f"{service}.notify"
        return Summary("notification", peer, operation, result, f"subscription {subscription}{why}")


Observation = HttpRequest | RxMessage | Notification


def _refusal(response: Response) -> str:
    with contextlib.suppress(ValueError, msgspec.DecodeError, RecursionError):
        match msgspec.json.decode(response.body[:_LONGEST_PROBLEM]):
            case {"cause": str(cause), "detail": str(detail)}:
                return f"{detail} ({cause})"
            case {"detail": str(text)} | {"cause": str(text)} | {"failureCode": str(text)}:
                return text
            case [{"failureCode": str(text)}, *_]:
                return text
    return next((status.phrase for status in HTTPStatus if status == response.status), "")


async def _why_missed(explaining: Awaitable[Verdict]) -> str:
    """Why no binding was found. `explaining` reads the store again, a moment after the request."""
    try:
        verdict = await explaining
    except StoreError:
        return "no binding matches"
    return verdict.why if verdict.outcome == "miss" else "no binding matched, but one does now"


def _query(request: Message) -> Query | None:
    try:
        ue = ue_query(request)
    except DiameterError:
        return None
    return ue.as_discovery() if ue else None


def _text(message: Message, number: int) -> str:
    return next(iter(message.all(number)), b"").decode(errors="replace")
