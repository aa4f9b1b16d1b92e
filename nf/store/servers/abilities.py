"""Finding out which of the commands that nf needs a server lacks, and saying what to change."""

import asyncio
import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass

from nf.base.errors import UserError
from nf.base.words import listed
from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.errors import ReplyError, StoreError
from nf.store.servers import needs
from nf.store.servers.dial import call
from nf.store.servers.hello import identify
from nf.store.servers.needs import TIME_IN_SCRIPTS
from nf.store.servers.url import Address, format_address

_PERMITTED = Script(lua(__file__, "permitted"))
_LEAST_VERSION = 7
_FORBIDDEN = re.compile(r"^NOPERM |^ERR .*(ACL failure|user executing the script can't)")
_UNKNOWN = re.compile(
    r"^ERR (?!.*OOM).*((unknown|unsupported)( \w+)? (sub)?command"
    r"|command.* (not allowed|not supported|disabled))",
    re.IGNORECASE,
)
_REMEDIES = {
    "forbidden": ("forbids", "grant that to the ACL user, with the keys ~nf:* and channels &nf:*"),
    "unknown": ("lacks", "take that out of rename-command, or use a service that has it"),
}


class UnfitStoreError(UserError):
    """The store lacks a command without which nf is of no use."""


@dataclass(frozen=True, slots=True)
class Lacks:
    """What a server lacks, in sentences that say what to change."""

    fatal: list[str]
    lesser: list[str]


def verdict_on(error: str) -> str:
    """What an error reply says of its command: "forbidden", "unknown" or "ok".

    Redis looks a command up and checks the ACL before anything else. So every other refusal, as for
    a lack of memory, disk or replicas, leaves the command "ok".
    """
    return (
        "forbidden" if _FORBIDDEN.search(error) else "unknown" if _UNKNOWN.search(error) else "ok"
    )


async def find_lacks(store: Store, node: Address) -> Lacks:
    """Examines a primary, and changes nothing. Raises StoreError if that cannot be done now."""
    wanted = [*needs.ALWAYS]
    wanted += [needs.WITH_REPLICAS] if store.waits_for_replicas else []
    wanted += needs.IN_CLUSTER if store.topology.slots else []
    key = store.topology.spare_key(node).decode()
    tried = [line for need in wanted for line in need.tried]
    found = await asyncio.gather(*(_try(store, node, line, key) for line in tried))
    verdicts = dict(zip(map(_name, tried), found, strict=True))
    if verdicts["EVAL"] != "ok" or verdicts["TIME"] != "ok":
        del verdicts[TIME_IN_SCRIPTS]
    if verdicts["EVAL"] == "ok":
        lines = [line for need in wanted for line in need.looked_up]
        verdicts |= await _look_up(store, node, lines, key)

    server, lacks = f"Redis at {format_address(node)}", Lacks([], [])
    if verdicts["PEXPIRETIME"] == "unknown":
        version = (await identify(store.ask, node)).version
        if (major := version.partition(".")[0]).isdigit() and int(major) < _LEAST_VERSION:
            advice = f"use Redis {_LEAST_VERSION} or later, or Valkey"
            return Lacks([f"{server} is version {version}, which is too old: {advice}"], [])
    for need in wanted:
        names = [_name(line) for line in (*need.tried, *need.looked_up)]
        for verdict, (verb, remedy) in _REMEDIES.items():
            if not (missing := [name for name in names if verdicts.get(name) == verdict]):
                continue
            effect = f"so {need.loss}" if need.loss else "which nf needs"
            if need is needs.WITH_REPLICAS:
                effect, remedy = f"{effect} for redis.wait_replicas", f"set that to 0, or {remedy}"
            sentence = f"{server} {verb} {listed(missing)}, {effect}: {remedy}"
            (lacks.lesser if need.loss else lacks.fatal).append(sentence)
    return lacks


async def lacks_of(store: Store, nodes: Sequence[Address]) -> Lacks:
    """What these primaries lack, leaving out those that cannot be examined now."""
    lacks = Lacks([], [])
    for node in nodes:
        with contextlib.suppress(StoreError):
            found = await find_lacks(store, node)
            lacks.fatal.extend(found.fatal)
            lacks.lesser.extend(found.lesser)
    return lacks


def _name(line: str) -> str:
    return line if line == TIME_IN_SCRIPTS or line.startswith("CLUSTER") else line.split()[0]


async def _try(store: Store, node: Address, line: str, key: str) -> str:
    command = line.replace("$key", key).split()
    try:
        if line == TIME_IN_SCRIPTS:
            await store.ask(node, "EVAL", "return redis.call('TIME')", 1, key)
        elif command[0] == "SUBSCRIBE":
            async with store.dialer.session(node) as own, asyncio.timeout(store.dialer.timeout):
                await call(own, *command)
        else:
            await store.ask(node, *command)
    except ReplyError as error:
        verdict = verdict_on(str(error))
        if verdict != "ok" or line != TIME_IN_SCRIPTS:
            return verdict
        # An error from within the script is TIME's, however it is worded. Any other put it off.
        if error.code == "ERR" and "user_script" in str(error):
            return "unknown"
        raise
    return "ok"


async def _look_up(store: Store, node: Address, lines: Sequence[str], key: str) -> dict[str, str]:
    filled = [line.replace("$key", key) for line in lines]
    verdicts = await store.ask(node, *_PERMITTED.spelled_out([key.encode()], filled))
    return {_name(line): verdict.decode() for line, verdict in zip(lines, verdicts, strict=False)}
