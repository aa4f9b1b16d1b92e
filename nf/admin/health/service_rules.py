"""The findings about the peers of Rx, the subscribers, the NRF and the BDT plan."""

from collections.abc import Iterator

from nf.admin.health.facts import LATE_SECONDS, MOST_DROPS, Facts
from nf.admin.health.findings import Finding, Kind, Severity, advice
from nf.base import clock
from nf.base.words import counted, duration
from nf.rx.procedures.operator.peers import PROBE_PREFIX, RxPeer
from nf.sbi.types import parse_date_time

_MOST_PEER_FINDINGS = 20


def service_findings(facts: Facts) -> Iterator[Finding]:
    yield from _backlogs(facts)
    yield from _drops(facts)
    yield from _listed_pcfs(facts)
    yield from _nrf(facts)
    peers = list(_peers(facts))
    if (rest := len(peers) - _MOST_PEER_FINDINGS) > 0:
        peers.sort(key=lambda finding: finding.severity)
        what, action = f"and {counted(rest, 'more warning')} about peers of Rx", "see their table"
        peers[_MOST_PEER_FINDINGS:] = [Finding(Kind.PEER_DOWN, "warning", "", what, action)]
    yield from peers
    if what := facts.bdt_disagreement:
        action = "give every replica the same [bdt] settings"
        yield Finding(Kind.REPLICAS_DISAGREE, "warning", "bdt", what, action)
    if count := facts.bdt_overbooked:
        subject = "booking no longer fits" if count == 1 else "bookings no longer fit"
        sentence = f"{count:,} BDT {subject} the capacity: see nf bdt list --overbooked"
        yield advice(Kind.BDT_OVERBOOKED, "warning", "", sentence)


def _backlogs(facts: Facts) -> Iterator[Finding]:
    kind = Kind.NOTIFICATIONS_LATE
    for name, backlog in facts.backlog.items():
        if backlog.oldest_seconds <= LATE_SECONDS:
            continue
        since = facts.now - backlog.oldest_seconds
        if name == "rx":
            what = "a PCF is late in deleting the sessions of ended calls"
            yield Finding(kind, "warning", name, what, "check that PCF, and the notifiers", since)
        else:
            late = f"{name} notifications are late: see nf subscriptions list"
            yield advice(kind, "warning", name, late, since)


def _drops(facts: Facts) -> Iterator[Finding]:
    if count := len(facts.drops):
        subject = counted(count, "subscription was", "subscriptions were")
        yield Finding(
            Kind.SUBSCRIPTION_DROPPED,
            "warning",
            "",
            f"{'at least ' * (count >= MOST_DROPS)}{subject} dropped in the last hour",
            "see nf audit for the callback and the reason. A subscriber that is still in use must"
            " subscribe again",
            clock.from_wall(parse_date_time(facts.drops[-1].time).timestamp()),
        )


def _nrf(facts: Facts) -> Iterator[Finding]:
    nrf = facts.nrf
    lost = [profile.label for profile in nrf.profiles if not profile.registered]
    if lost or nrf.withdrawn:
        what = f"not registered at the NRF: {', '.join(lost) or 'withdrawn'}"
        action = "run nf nrf register" if nrf.withdrawn else "see nf nrf status for the reason"
        yield Finding(Kind.NRF_UNREGISTERED, "warning", "", what, action)
    for labels in nrf.clashes():
        names = " and ".join(labels)
        clash = f"{names} have one instance id: see nrf.instance_ids"
        yield advice(Kind.REPLICAS_DISAGREE, "warning", names, clash)


def _listed_pcfs(facts: Facts) -> Iterator[Finding]:
    peers = {peer.name: peer for peer in facts.diameter.peers}
    for name, reason in facts.diameter.down.items():
        peer = peers.get(name) or RxPeer(name, "pcf", "diameter")
        yield Finding(
            Kind.PEER_DOWN,
            _severity(peer, facts),
            name,
            f"no Diameter connection to {name}: {reason}",
            "start the PCF, or mend the network; we connect again by ourselves. If it is gone for"
            " good, take it out of diameter.pcfs",
            _last_up(peer),
        )


def _peers(facts: Facts) -> Iterator[Finding]:
    for peer in facts.diameter.peers:
        who = f"{peer.role_name if peer.role in ('pcscf', 'pcf') else 'peer'} {peer.name}"
        if peer.problem and peer.name not in facts.diameter.down:
            what = f"{who} is {peer.health}{', but' if peer.health == 'up' else ':'} {peer.problem}"
            severity = _severity(peer, facts)
            yield Finding(Kind.PEER_DOWN, severity, peer.name, what, _remedy(peer), _last_up(peer))
        if peer.owed_seconds > LATE_SECONDS:
            yield Finding(
                Kind.ENDS_OWED,
                "warning",
                peer.name,
                f"{who} has not been told of the end of {counted(peer.owed, 'session')},"
                f" for up to {duration(peer.owed_seconds)}",
                "bring the peer back, and it is told. An ASR or an STR is given up after a day",
                facts.now - peer.owed_seconds,
            )


def _severity(peer: RxPeer, facts: Facts) -> Severity:
    """A P-CSCF or a PCF is missed at once if it has calls, or no other of its role is up."""
    if peer.health == "up" or peer.role == "unknown":
        return "warning"
    # A P-CSCF that has just connected has no role yet.
    roles = (peer.role, "unknown") if peer.role == "pcscf" else (peer.role,)
    others = (each for each in facts.diameter.peers if not each.name.startswith(PROBE_PREFIX))
    has_other = any(each.health == "up" and each.role in roles for each in others)
    return "critical" if peer.sessions or not has_other else "warning"


def _remedy(peer: RxPeer) -> str:
    if peer.health != "down":
        return "check that the peer does not hang, and that the network carries its packets"
    if peer.kind == "n5":
        option = f"--pcf {peer.name.partition('://')[2]}"
        retire = f"run nf bindings purge {option}"
        retire += f" and nf rx end {option}" if peer.sessions else ""
        return (
            f"start the PCF, or mend the network. If it is gone for good, {retire}. This ends when"
            " it answers or leaves diameter.fallback, or if it is not listed there, an hour after"
            " its last use"
        )
    action = "start it, or mend the network; only it can open the connection"
    if peer.sessions:
        flag = "--pcf" if peer.role == "pcf" else "--pcscf"
        action += f". If it is gone for good, run nf rx end {flag} {peer.name}"
    if peer.sessions or peer.owed:
        return f"{action}. This ends when it returns, or a day after its last session has ended"
    return f"{action}. This ends when it returns, or an hour after it went"


def _last_up(peer: RxPeer) -> float | None:
    return peer.last_up and clock.from_wall(peer.last_up)
