"""An AAR while it is translated, and what its acceptance by the PCF makes of its session."""

import asyncio
from collections.abc import Awaitable
from dataclasses import dataclass, field

from msgspec.structs import replace

from nf.bsf.lookup import Ue
from nf.diameter import codes
from nf.diameter.message import DiameterError, Message
from nf.events.model import Failure
from nf.rx import metrics
from nf.rx.model import Json, Route, Translation
from nf.rx.procedures.n5.pcf_client import Accepted
from nf.rx.procedures.n5.pcfs import Admission
from nf.rx.rules import lifecycle
from nf.rx.rules.n5 import answers, events, features, media, requests
from nf.rx.rules.n5.bodies import EventsNotification

_REMEMBERED_AARS = 8


@dataclass(slots=True)
class Aar:
    """`name` is the digest of the Session-Id, and `via` the peer that the request came from."""

    name: bytes
    request: Message
    via: bytes
    route: Route
    """The session's route when the AAR came."""
    product: bytes
    """The AF's Product-Name, if we are connected to the AF itself."""
    admission: Admission
    answer: asyncio.Future[bytes]
    """The AVPs that the AAA has besides its result."""
    reports: list[EventsNotification] = field(default_factory=list)
    """What the AF must hear in RARs, after the AAA."""
    timed_out: bool = False
    """The AF has been told that this AAR has failed, though the work on it goes on."""
    owns_admission: bool = True
    """False once `handed_on` has given the place at the PCF to another task."""

    @property
    def ue(self) -> Ue:
        return self.route.ue or Ue()

    @property
    def for_route(self) -> Json:
        """The members of the route that this AAR sets if it succeeds."""
        return {"via": self.via, "authorized": lifecycle.authorized_seconds(self.request)}

    def time_out(self, seconds: float) -> None:
        """Refuses the AAR, because its PCF has not answered in this time."""
        self.timed_out = True
        self.admission.time_out(seconds)
        if not self.answer.done():
            self.answer.set_exception(timeout_error(seconds))

    async def answer_by(self, work: Awaitable[bytes]) -> None:
        """Makes the outcome of this work the answer, unless the AAR times out first."""
        try:
            told = await work
            if not self.answer.done():
                self.answer.set_result(told)
        except Exception as error:
            if not self.answer.done():
                self.answer.set_exception(error)
        finally:
            self.answer.cancel()
            if self.owns_admission:
                self.admission.leave()

    def handed_on(self, route: Route) -> "Aar":
        """This AAR for another task, which keeps its place at the PCF even after a time-out."""
        answer = self.answer.get_loop().create_future()
        self.owns_admission = False
        return Aar(self.name, self.request, self.via, route, self.product, self.admission, answer)

    def asks_for(self, before: Translation) -> Translation:
        """The session as this AAR wants it to be."""
        known, request = before.information, self.request
        return replace(
            before,
            information=requests.information_after(known, request, self.ue, self.product),
            actions=events.actions(request, before.actions),
        )

    def accepted(
        self, before: Translation, wanted: Translation, asked: Json, accepted: Accepted
    ) -> Translation:
        """The session once the PCF has accepted this AAR. `asked` is the body with all media."""
        request, said = self.request, answers.acceptance(accepted.reply.body)
        if not self.timed_out:
            request.event.onward_result = accepted.reply.status
        session = as_sent(wanted, accepted)
        session.applied = [*session.applied, request.end_to_end][-_REMEMBERED_AARS:]
        if session.pcf_features is None:
            session.pcf_features = said.features
        agreed = features.of_session(session)
        session.answer = answers.for_aaa(request, said, agreed, session.pcf_features)
        session.answer += answers.identities(request, said, self.ue, agreed)
        self.reports.append(answers.for_rar(said))
        if accepted.sent is not asked:
            sent = requests.components_in(accepted.sent)
            if refused := media.left_out(requests.components_in(asked), sent):
                self._note_refused(before, session, refused)
        return session

    def _note_refused(self, before: Translation, session: Translation, refused: Json) -> None:
        """Reports the components that were left out, and puts back those that the PCF still has."""
        old, new = (each.information.get("medComponents", {}) for each in (before, session))
        if kept := {n: old[n] for n in refused if n in session.removals and n in old}:
            session.information = session.information | {"medComponents": new | kept}
            session.patch_unanswered = before.patch_unanswered
        changed = [each["medCompN"] for n, each in refused.items() if new[n] != old.get(n)]
        if changed and events.NOT_ALLOCATED in session.actions:
            self.reports.append(events.failure_of(changed))
        kinds = sorted({each.get("medType", "OTHER").lower() for each in refused.values()})
        remark = f"the PCF refused {' and '.join(kinds)}, and accepted the rest"
        self.request.event.add_remark(remark)
        for kind in kinds:
            metrics.MEDIA_LEFT_OUT.labels(kind).inc()


def let_others_catch_up() -> Awaitable[None]:
    """Splits a long stretch of code. The AARs of one tick then run each part while it is cached."""
    return asyncio.sleep(0)


def timeout_error(seconds: float) -> DiameterError:
    reason = f"the PCF did not answer within {seconds:g} s"
    return DiameterError(codes.UNABLE_TO_DELIVER, reason, failure=Failure.PEER_SILENT)


def as_sent(session: Translation, accepted: Accepted) -> Translation:
    """The session, with a record of what its PCF has after accepting a creation or a patch."""
    if "notifUri" in accepted.sent["ascReqData"]:
        server = (accepted.reply.header(b"server") or b"")[:32].decode(errors="replace")
        session = replace(
            session, removals={}, origin=requests.origin(accepted.sent), server=server
        )
    sent = requests.components_in(accepted.sent)
    return replace(
        session,
        uri=accepted.uri,
        removals=media.removals_after(session.removals, sent, answered=True),
        patch_unanswered=False,
    )
