"""The data types of TS 29.521 and its feature bits. `rules.kinds` checks what a type cannot say.

Bodies are stored as they came and read back through these types, so a constraint here may be
loosened but never tightened.
"""

from typing import Annotated

from msgspec import UNSET, Meta, UnsetType

from nf.sbi.types import (
    MAX_LIST,
    Dnn,
    Gpsi,
    Hex6,
    Ipv4Addr,
    Ipv4AddrMask,
    MacAddr48,
    Model,
    NfInstanceId,
    Nid,
    PlmnId,
    Snssai,
    Supi,
    SupportedFeatures,
    Text,
    Uri,
)

MULTI_UE_ADDR = 1 << 0
BINDING_UPDATE = 1 << 1
SAME_PCF = 1 << 2
EXTENDED_SAME_PCF = 1 << 4
ADD_SNSSAI_DNN_PAIR = 1 << 5
RECOVERY = 1 << 6
EXP_TIME = 1 << 7
FEATURES = (
    MULTI_UE_ADDR
    | BINDING_UPDATE
    | SAME_PCF
    | EXTENDED_SAME_PCF
    | ADD_SNSSAI_DNN_PAIR
    | RECOVERY
    | EXP_TIME
)

_LIST = Meta(min_length=1, max_length=MAX_LIST)

Name = Annotated[str, Meta(min_length=1, max_length=512)]
"""A host name, a time or an IPv6 value, whose spelling `rules` checks."""


class IpEndPoint(Model):
    ipv4_address: Ipv4Addr = ""
    ipv6_address: Name = ""
    transport: Text = ""
    port: Annotated[int, Meta(ge=0, le=65535)] | UnsetType = UNSET


EndPoints = Annotated[tuple[IpEndPoint, ...], _LIST]


class ParameterCombination(Model):
    supi: Supi = ""
    dnn: Dnn = ""
    snssai: Snssai | UnsetType = UNSET


class AnyBinding(Model):
    """The members that all three kinds of binding have."""

    pcf_id: NfInstanceId = ""
    pcf_set_id: Text = ""
    bind_level: Text = ""
    recovery_time: Name = ""
    supp_feat: SupportedFeatures | UnsetType = UNSET


class PcfBinding(AnyBinding):
    conditional = ("dnn", "snssai", "ipv4Addr", "ipv6Prefix", "macAddr48")

    supi: Supi = ""
    gpsi: Gpsi = ""
    ipv4_addr: Ipv4Addr = ""
    ipv6_prefix: Name = ""
    add_ipv6_prefixes: Annotated[tuple[Name, ...], _LIST] = ()
    ip_domain: Text = ""
    mac_addr48: MacAddr48 = ""
    add_mac_addrs: Annotated[tuple[MacAddr48, ...], _LIST] = ()
    dnn: Dnn = ""
    snssai: Snssai | UnsetType = UNSET
    pcf_fqdn: Name = ""
    pcf_ip_end_points: EndPoints = ()
    pcf_diam_host: Name = ""
    pcf_diam_realm: Name = ""
    pcf_sm_fqdn: Name = ""
    pcf_sm_ip_end_points: EndPoints = ()
    pcf_svc_id: Text = ""
    para_com: ParameterCombination | UnsetType = UNSET
    ipv4_frame_route_list: Annotated[tuple[Ipv4AddrMask, ...], _LIST] = ()
    ipv6_frame_route_list: Annotated[tuple[Name, ...], _LIST] = ()


class PcfForUeBinding(AnyBinding, kw_only=True):
    supi: Supi
    gpsi: Gpsi = ""
    pcf_for_ue_fqdn: Name = ""
    pcf_for_ue_ip_end_points: EndPoints = ()


class Tmgi(Model):
    mbs_service_id: Hex6
    plmn_id: PlmnId


class IpAddr(Model):
    ipv4_addr: Ipv4Addr = ""
    ipv6_addr: Name = ""
    ipv6_prefix: Name = ""


class Ssm(Model):
    source_ip_addr: IpAddr
    dest_ip_addr: IpAddr


class MbsSessionId(Model):
    tmgi: Tmgi | UnsetType = UNSET
    ssm: Ssm | UnsetType = UNSET
    nid: Nid = ""


class PcfMbsBinding(AnyBinding, kw_only=True):
    mbs_session_id: MbsSessionId
    pcf_fqdn: Name = ""
    pcf_ip_end_points: EndPoints = ()


class SnssaiDnnPair(Model):
    dnn: Dnn
    snssai: Snssai


class BsfSubscription(Model):
    events: Annotated[tuple[Text, ...], _LIST]
    notif_uri: Uri
    notif_corre_id: Text
    supi: Supi
    gpsi: Gpsi = ""
    snssai_dnn_pairs: SnssaiDnnPair | UnsetType = UNSET
    add_snssai_dnn_pairs: Annotated[tuple[SnssaiDnnPair, ...], _LIST] = ()
    expiry: Name = ""
    supp_feat: SupportedFeatures | UnsetType = UNSET
