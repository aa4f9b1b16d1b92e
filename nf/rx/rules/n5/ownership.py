"""What a PCF's answers say of whether an application session is still the one that we made."""

from collections.abc import Iterable
from ipaddress import ip_interface

from nf.bsf.lookup import PcfBinding, UeQuery
from nf.rx.model import Json, Proof, origin_of
from nf.rx.rules.n5 import answers, targets
from nf.rx.rules.n5.members import without
from nf.sbi.message import Response


def shown_by(reply: Response, proof: Proof) -> bool | None:
    """Whether the answer to a GET shows that the session is ours. None if it shows neither.

    A bare 404 shows nothing, since it may come from a PCF that serves no GET at all.
    """
    if reply.status == 200:
        given = answers.callback_in(reply.body)
        # The host in front of the secret may be that of any replica.
        return _secret(given) == _secret(proof.callback) if given else None
    is_open5gs = (reply.header(b"server") or b"").startswith(b"Open5GS")
    if reply.status == 404 and (is_open5gs or b"CONTEXT_NOT_FOUND" in reply.body):
        return False
    return None


def of_trial(proof: Proof) -> Proof:
    """The proof of a trial session for the same UE. Its callback leads to no Rx session."""
    callback = proof.callback.rpartition("/")[0] + "/trial"
    return Proof(callback, proof.since, without(proof.ue, "afChargId", "servUrn"))


def trials(proof: Proof) -> list[Json]:
    """The bodies to try in turn for a trial session, which has no media."""
    data = proof.ue | {"notifUri": proof.callback, "suppFeat": "0"}
    return [{"ascReqData": data}, {"ascReqData": data | {"medComponents": {}}}]


def query_of(proof: Proof) -> UeQuery:
    """The question for the bindings of the proof's address, whichever subscriber has it now."""
    address = ip_interface(proof.ue.get("ueIpv4") or proof.ue["ueIpv6"])
    ipv4, ipv6 = (address.packed, b"") if address.version == 4 else (b"", address.packed)
    return UeQuery(ipv4, ipv6, ip_domain=proof.ue.get("ipDomain", ""))


def last_registered(found: Iterable[tuple[PcfBinding, float]], uri: str, proof: Proof) -> float:
    """When the PCF of a session last registered the session's address, or 0.

    The address may also be in use in another DNN at another PCF, which tells nothing.
    """
    dnn, origin = _network(proof.ue.get("dnn", "")), origin_of(uri)
    times = (
        at
        for binding, at in found
        if dnn in ("", _network(binding.dnn)) or origin in targets.origins_of(binding)
    )
    return max(times, default=0)


def _network(dnn: str) -> str:
    return dnn.lower().partition(".mnc")[0]


def _secret(callback: str) -> str:
    return callback.rpartition("/")[2]
