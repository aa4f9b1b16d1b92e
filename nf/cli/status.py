"""`nf status`, which prints the store, the replicas and the peers as tables, and the findings."""

import time

import click

from nf.admin.health.gathering import without_store
from nf.admin.inventory import LABELS
from nf.admin.status import StatusReport, report_status
from nf.base.errors import NotFoundError, UnavailableError
from nf.base.words import duration
from nf.cli.nrf import print_state
from nf.cli.options import json_option, with_settings, with_store
from nf.cli.terminal.output import print_json, print_line, print_table
from nf.config import Settings
from nf.rx.procedures.operator.peers import RxPeer
from nf.store.errors import StoreError
from nf.store.servers.health import NodeHealth


@click.command()
@json_option
@with_settings
def status(settings: Settings, as_json: bool) -> None:
    """Show what is wrong, and the store, replicas, peers of Rx, counts, backlog and NRF state.

    Exits with 1 if a finding is critical, and with 3 if the store or a shard cannot be reached.
    """
    try:
        report = with_store(settings, report_status)
    except StoreError as error:
        report = StatusReport(without_store(settings, error))
    outage = report.facts.store.outage
    if as_json:
        print_json(report.document())
    else:
        print_line(f"Store: {report.facts.store.location} ({report.facts.store.topology})")
        if not outage:
            _print_state(report)
        _print_judgement(report)
    if outage:
        raise StoreError(outage)
    if not report.complete:
        raise UnavailableError("a shard of the store cannot be reached")
    if not report.writable:
        raise NotFoundError("the store takes no writes")
    if report.judgement.level == "critical":
        raise NotFoundError(report.judgement.findings[0].what)


def _print_judgement(report: StatusReport) -> None:
    print_line("")
    print_line(f"Health: {report.judgement.headline}")
    if not report.findings:
        print_line(f"  {report.evidence}")
    for finding, shown in zip(report.judgement.findings, report.findings, strict=True):
        print_line(f"Warning: {finding.warning}")
        since = f"{report.time} or earlier; no replica could record when it began"
        if finding.since:
            since = f"{shown.since}, {duration(report.facts.now - finding.since)} ago"
        print_line(f"  {'Critical since' if finding.severity == 'critical' else 'Since'} {since}")
        if not finding.is_advice:
            print_line(f"  To do: {finding.action}")


def _print_state(report: StatusReport) -> None:
    facts = report.facts
    if disk := facts.store.disk:
        print_line(f"Disk: {disk.free_bytes // 2**20:,} of {disk.total_bytes // 2**20:,} MiB free")
    with_site = any(replica.site for replica in report.replicas)
    tables: list[tuple[tuple[str, ...], list[tuple[object, ...]]]] = [
        (
            ("PRIMARY", "VERSION", "MEMORY", "APPEND-ONLY", "REPLICAS"),
            [
                (n.address, n.version, _memory(n), _yes(n.append_only), n.replicas)
                for n in facts.store.primaries
            ],
        ),
        (
            ("HOST", "PID", "VERSION", "UP", "WORKERS", "NOTIFIER", *["SITE"] * with_site),
            [
                (
                    r.host,
                    r.pid,
                    r.version,
                    duration(time.time() - r.started),
                    r.workers,
                    _yes(r.notifier),
                    *[r.site] * with_site,
                )
                for r in report.replicas
            ],
        ),
        (
            ("DIAMETER PEER", "ADDRESS", "DIRECTION", "UP", "HOST", "PID"),
            [
                (
                    c.peer,
                    c.address,
                    "dialled" if c.dialled else "accepted",
                    duration(time.time() - c.since),
                    c.host,
                    c.pid,
                )
                for c in report.diameter.connections
            ],
        ),
        (
            ("ROLE", "RX PEER", "KIND", "HEALTH", "SESSIONS", "OWED", "NOTE"),
            [_peer_row(peer) for peer in report.diameter.peers],
        ),
        (("STORED", "COUNT"), [(LABELS[name], f"{n:,}") for name, n in facts.counts.items()]),
        (
            ("BACKLOG", "WAITING", "OLDEST"),
            [
                (name, b.subscriptions, duration(b.oldest_seconds) if b.subscriptions else "")
                for name, b in facts.backlog.items()
            ],
        ),
    ]
    for header, rows in tables:
        if rows:
            print_line("")
            print_table(header, rows)
    print_line("")
    if facts.nrf.profiles:
        print_state(facts.nrf)
    else:
        print_line("NRF: not in use")
    if report.diameter.workers and not report.diameter.connections:
        print_line("Diameter: no peer is connected")


def _peer_row(peer: RxPeer) -> tuple[object, ...]:
    is_counted = peer.role in ("pcscf", "pcf")
    notes = (
        "no session: drained" if peer.drained and peer.role == "pcf" else "",
        f"owed for {duration(peer.owed_seconds)}" if peer.owed else "",
        f"via {' '.join(peer.via)}" if peer.via else "",
    )
    return (
        peer.role_name,
        peer.name,
        "N5" if peer.kind == "n5" else "Diameter",
        peer.health,
        f"{peer.sessions:,}" if is_counted else "",
        f"{peer.owed:,}" if is_counted else "",
        ", ".join(filter(None, notes)),
    )


def _memory(node: NodeHealth) -> str:
    if node.used_bytes is None:
        return ""
    limit = f" of {node.max_bytes / 2**20:,.0f}" if node.max_bytes else ""
    return f"{node.used_bytes / 2**20:,.0f}{limit} MiB"


def _yes(value: bool | None) -> str:
    return "" if value is None else "yes" if value else "no"
