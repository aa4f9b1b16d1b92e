"""A P-CSCF that places one test call through nf's Diameter port, and ends it.

It has the probe's name, so nf does not miss it when it has gone.
"""

import asyncio
import contextlib
import secrets
import time
from collections.abc import AsyncIterator, Callable
from ipaddress import ip_address

import msgspec

from nf.admin.probe import targets
from nf.admin.probe.access import Access
from nf.admin.probe.conversation import Conversation, HungUpError
from nf.admin.probe.dialling import Stream, dial
from nf.admin.probe.greeting import own_name
from nf.admin.probe.steps import FailedError, to_its_end
from nf.admin.probe.targets import Port
from nf.admin.stand_ins.voice import REPORTS, Caller, voice_call
from nf.base.errors import UnavailableError, UserError
from nf.base.hosts import HostList
from nf.base.pasted import pasted
from nf.config import Settings
from nf.diameter import codes
from nf.diameter.message import Message, avp, identity
from nf.http.client import Client, ClientError
from nf.ops.listening import own_addresses
from nf.rx.rules import avps
from nf.rx.rules.n5.events import ALLOCATED
from nf.rx.rules.results import result_name

# A request may wait five seconds for its turn, and each PCF that is asked may first be dialled.
_MARGIN_SECONDS = 5
# The session asks for a lifetime this much beyond its need, so it ends even if we are killed.
_SPARE_SECONDS = 30
_LOGOUT = 1


class CallReport(msgspec.Struct, rename="camel"):
    """How a test call has gone."""

    address: str
    session_id: str
    ok: bool = False
    """The call was accepted, lasted until we hung up, and was ended."""
    result: int | None = None
    """The result of the AAR, or null if no answer came."""
    result_name: str = ""
    answered_by: str = ""
    milliseconds: float = 0
    problem: str = ""
    """The first thing that went wrong."""
    reports: list[str] = msgspec.field(default_factory=list)
    """What each RAR has said."""
    end_result: int | None = None
    """The result of the STR, or null if none was sent or answered."""


def port_to_call(url: str | None, settings: Settings, access: Access) -> Port:
    """The Diameter port of a URL, or else the one in the settings. Raises UserError."""
    diameter = settings.diameter
    scheme = "aaas" if targets.uses_diameter_tls(settings) else "aaa"
    if url is not None:
        url = pasted(url)
        with contextlib.suppress(UserError):
            (target,) = targets.of_urls([url if "://" in url else f"{scheme}://{url}"], settings)
            if isinstance(target.diameter, Port):
                return target.diameter
        raise UserError("--url must look like aaa://bsf.example.org:3868, or aaas:// for TLS")
    if not (diameter.enabled and diameter.port):
        lack = "diameter.port is 0" if diameter.enabled else "diameter.enabled is off"
        raise UserError(f"{lack}: give the server's --config, or --url aaa://HOST:PORT")
    host = (diameter.host or settings.server.host).strip("[]")
    if host in ("0.0.0.0", "::"):
        # A connection to one of our own addresses also comes from that address.
        own = [
            each for each in ("127.0.0.1", "::1", *own_addresses()) if host == "::" or "." in each
        ]
        allow = HostList(diameter.allow)
        host = next((each for each in own if allow.has_address(ip_address(each))), own[0])
    return access.with_own_names(Port(scheme, (host,), diameter.port))


class Call:
    """One test call. `say` is given a sentence for each thing that happens."""

    def __init__(
        self, settings: Settings, access: Access, caller: Caller, say: Callable[[str], None]
    ) -> None:
        diameter = self._settings = settings.diameter
        self._name = own_name(diameter)
        session = f"{self._name};{int(time.time())};{secrets.randbits(32)}"
        self.report = CallReport(str(caller.address), session)
        self.was_asked = False
        """Whether the AAR has been sent, so that nf's history may know the call."""
        self.is_unreachable = False
        """Whether the problem is that nf has stopped answering."""
        self._access = access
        self._caller = caller
        self._say = say
        self._patience = (len(diameter.fallback) + 1) * (diameter.timeout + _MARGIN_SECONDS)
        self._destination = b""
        self._may_be_open = self._is_cut_off = False

    async def run(self, port: Port, hold: float) -> None:
        """Holds the call for so many seconds, or until this is cancelled, and then ends it.

        Raises UnavailableError if nf cannot be reached or does not admit us.
        """
        async with self._connected(port) as conversation:
            try:
                # An STR must not overtake the AAR, so even a cancellation waits for the answer.
                await to_its_end(self._open(conversation, hold))
                if self._may_be_open and not self.report.problem:
                    await self._hold(conversation, hold)
            finally:
                await to_its_end(self._close(conversation))

    @contextlib.asynccontextmanager
    async def _connected(self, port: Port) -> AsyncIterator[Conversation]:
        tls, client = self._access.tls if port.has_tls else None, Client(lambda: self._access.tls)
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(client.close)
            try:
                async with asyncio.timeout(self._patience):
                    stream = await dial(port, client.resolve, tls)
                    stack.callback(stream.writer.close)
                    conversation = await self._greet(stream)
            except TimeoutError:
                problem = f"no answer from {port.hosts[0]} within {self._patience:g} s"
                raise UnavailableError(problem) from None
            except ClientError as error:
                raise UnavailableError(f"{port.hosts[0]}: {error}") from None
            except FailedError as error:
                raise UnavailableError(str(error)) from None
            yield conversation

    async def _greet(self, stream: Stream) -> Conversation:
        conversation = Conversation(stream, self._name, self._serve)
        try:
            answer = await conversation.greet()
        except HungUpError as error:
            needs = f"diameter.allow must admit {conversation.address}"
            raise FailedError(f"{error}; {needs}, and TLS must suit both ends") from None
        if answer.result != codes.SUCCESS:
            raise FailedError(f"{_origin(answer)} refuses {self._name} with {_in_words(answer)}")
        self._destination = avp(codes.DESTINATION_REALM, answer.first(codes.ORIGIN_REALM))
        return conversation

    async def _open(self, conversation: Conversation, hold: float) -> None:
        report, began = self.report, time.monotonic()
        lifetime = avp(codes.AUTHORIZATION_LIFETIME, int(hold + self._patience + _SPARE_SECONDS))
        self.was_asked = self._may_be_open = True
        members = lifetime + voice_call(self._caller)
        if not (answer := await self._ask(conversation, "AAR", codes.AA, members)):
            return
        report.result, report.result_name = answer.result, result_name(answer.result)
        report.answered_by = _origin(answer)
        report.milliseconds = round(1000 * (time.monotonic() - began), 1)
        # A refusal leaves no session, and an STR would only add a second failure to the history.
        self._may_be_open = codes.is_success_or_redirect(answer.result)
        if not self._may_be_open:
            self._fail(f"{report.answered_by} refused the call with {_in_words(answer)}")
        elif pcf := _text(answer, codes.REDIRECT_HOST):
            self._say(f"The call is redirected to {pcf}, which this command does not ask.")
        else:
            took = f"{report.milliseconds:.0f} ms"
            self._say(
                f"The call of {report.address} is up: {report.answered_by} answered in {took}."
            )

    async def _hold(self, conversation: Conversation, seconds: float) -> None:
        try:
            async with asyncio.timeout(seconds):
                while not (self._is_cut_off or conversation.dismissal):
                    await conversation.take("the call up")
            self._fail("nf asked to disconnect during the call, as it does when it stops")
        except FailedError as error:
            self._fail(str(error), is_unreachable=True)
        except TimeoutError:
            return

    async def _close(self, conversation: Conversation) -> None:
        report = self.report
        if self._may_be_open:
            cause = avp(codes.TERMINATION_CAUSE, _LOGOUT)
            if answer := await self._ask(conversation, "STR", codes.SESSION_TERMINATION, cause):
                report.end_result = answer.result
                if not codes.is_success_or_redirect(answer.result):
                    self._fail(f"{_origin(answer)} refused the hang-up with {_in_words(answer)}")
        with contextlib.suppress(FailedError, TimeoutError):
            async with asyncio.timeout(_MARGIN_SECONDS):
                await conversation.leave()
        report.ok = not report.problem
        if report.end_result == codes.SUCCESS:
            self._say("The call has ended.")

    async def _ask(
        self, conversation: Conversation, name: str, command: int, members: bytes
    ) -> Message | None:
        session = self.report.session_id.encode()
        request = conversation.node.session_request(command, session, self._destination + members)
        try:
            async with asyncio.timeout(self._patience):
                return await conversation.ask(name, request)
        except (FailedError, TimeoutError) as error:
            silence = f"no answer to the {name} within {self._patience:g} s"
            self._fail(str(error) or silence, is_unreachable=True)
            return None

    def _serve(self, request: Message) -> int:
        if _text(request, codes.SESSION_ID) != self.report.session_id:
            return codes.UNKNOWN_SESSION_ID
        if request.command == codes.ABORT_SESSION:
            self._is_cut_off = True
            self._fail(f"{_origin(request)} aborted the call")
        for action in map(int.from_bytes, request.all(avps.SPECIFIC_ACTION)):
            self.report.reports.append(news := REPORTS.get(action, f"action {action} has occurred"))
            self._say(f"The PCF reports that {news}.")
            if action in REPORTS and action != ALLOCATED:
                self._is_cut_off = True
                self._fail(news)
        return codes.SUCCESS

    def _fail(self, problem: str, *, is_unreachable: bool = False) -> None:
        if not self.report.problem:
            self.report.problem, self.is_unreachable = problem, is_unreachable


def _in_words(answer: Message) -> str:
    """A result with its name, and with the reason if the answer gives one."""
    result = f"{answer.result} {result_name(answer.result)}".strip()
    return ": ".join(filter(None, (result, _text(answer, codes.ERROR_MESSAGE))))


def _origin(message: Message) -> str:
    return identity(message.first(codes.ORIGIN_HOST)).decode() or "the peer"


def _text(message: Message, number: int) -> str:
    return message.first(number).decode(errors="replace")
