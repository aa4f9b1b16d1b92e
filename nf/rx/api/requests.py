"""The commands of Rx (TS 29.214 clause 5.6)."""

from nf.diameter import codes
from nf.diameter.dispatch import Handler
from nf.diameter.interfaces import Requester
from nf.diameter.message import DiameterError, Message, invalid
from nf.rx.procedures.relay.agents import Proxy
from nf.rx.procedures.routing import Routing
from nf.rx.store.keys import name_for
from nf.store.steps import Steps

_MAX_SESSION_ID = 1024


def handler(routing: Routing, proxy: Proxy) -> Handler:
    """Makes the function that checks each Rx request and gives it to its command's procedure."""
    from_af = {codes.AA: routing.authorize, codes.SESSION_TERMINATION: routing.terminate}

    def handle(connection: Requester, request: Message) -> Steps[Message]:
        if procedure := from_af.get(request.command):
            connection.is_client = True
        elif request.command in (codes.RE_AUTH, codes.ABORT_SESSION):
            procedure = proxy.pass_to_af
        else:
            reason = f"Rx has no command {request.command}"
            raise DiameterError(codes.COMMAND_UNSUPPORTED, reason)
        if len(session := request.required(codes.SESSION_ID)) > _MAX_SESSION_ID:
            raise invalid(codes.SESSION_ID, b"", f"is over {_MAX_SESSION_ID} bytes")
        request.check_present(codes.ORIGIN_HOST, codes.ORIGIN_REALM)
        return procedure(name_for(session), request, connection.peer)

    return handle
