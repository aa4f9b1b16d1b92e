"""The event of one attempt to deliver something."""

from urllib.parse import urlsplit

from nf.events.model import Event, Failure
from nf.http.client import ClientError, NotConnectedError
from nf.notifier.guard import ForbiddenTargetError
from nf.notifier.producer import Delivery
from nf.sbi.message import Response
from nf.sbi.problem import refusal_in


def event_of(
    service: str, subscription: str, delivery: Delivery, reply: Response | ClientError
) -> Event:
    """Names only the host of the delivery's URI, since the rest may hold a secret."""
    event = Event(ue=delivery.ue, session_name=delivery.session_name, kind="notification")
    event.operation = "rx.delete_at_pcf" if service == "rx" else f"{service}.notify"
    event.peer, event.is_ours = urlsplit(delivery.uri).netloc.rpartition("@")[2], True
    details = [] if service == "rx" else [f"subscription {subscription}"]
    if isinstance(reply, ClientError):
        is_unsent = isinstance(reply, (NotConnectedError, ForbiddenTargetError))
        event.reason = Failure.PEER_UNREACHABLE if is_unsent else Failure.PEER_SILENT
        details.append(str(reply))
    else:
        event.result = reply.status
        if not delivery.done_after(reply.status):
            event.reason = Failure.PEER_REFUSED
            details.append(refusal_in(reply))
    event.failed, event.detail = bool(event.reason), ": ".join(details)
    return event
