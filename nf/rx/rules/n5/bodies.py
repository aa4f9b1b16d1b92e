"""What a PCF sends over N5 (TS 29.514 clause 5.6), as far as Rx can pass it on.

Texts are checked only for their length here. One that Rx cannot encode is left out later, so that a
flawed detail does not cost the AF the whole report.
"""

from typing import Annotated

from msgspec import Meta, field

from nf.sbi.types import Model, Text

Number = Annotated[int, Meta(ge=0, le=0xFFFFFFFF)]
_FEW = Meta(max_length=32)


class Flows(Model):
    med_comp_n: Number
    f_nums: Annotated[tuple[Number, ...], _FEW] = ()
    cont_vers: Annotated[tuple[Annotated[int, Meta(ge=0)], ...], _FEW] = ()


class Report(Model):
    """Any of N5's reports that name flows."""

    flows: Annotated[tuple[Flows, ...], _FEW] = ()
    event: Text = ""
    notif_type: Text = ""
    mc_resourc_status: Text = ""
    fin_unit_act: Text = ""
    acc_net_cha_id_value: Number | None = None
    acc_net_charg_id_string: Text = ""


_Reports = Annotated[tuple[Report, ...], _FEW]


class ChargingAddress(Model):
    an_charg_ipv4_addr: Text = ""
    an_charg_ipv6_addr: Text = ""


class GatewayAddress(Model):
    an_gw_ipv4_addr: Text = ""
    an_gw_ipv6_addr: Text = ""


class Access(Model):
    access_type: Text = ""
    rat_type: Text = ""


class Network(Model):
    """A PLMN, or with `nid` a non-public network."""

    mcc: Text = ""
    mnc: Text = ""
    nid: Text = ""


class Area(Model):
    """A tracking area or a cell."""

    plmn_id: Network = field(default_factory=Network)
    tac: Text = ""
    eutra_cell_id: Text = ""
    nr_cell_id: Text = ""


class RadioLocation(Model):
    """A location in E-UTRA or in NR."""

    tai: Area | None = None
    ecgi: Area | None = None
    ncgi: Area | None = None
    ignore_tai: bool = False
    ignore_ecgi: bool = False
    ignore_ncgi: bool = False


class AccessPoint(Model):
    ss_id: Text = ""
    bss_id: Text = ""
    civic_address: Text = ""


class CableNode(Model):
    hfc_n_id: Text = ""


class Non3gppLocation(Model):
    ue_ipv4_addr: Text = ""
    ue_ipv6_addr: Text = ""
    port_number: Number | None = None
    protocol: Text = ""
    tnap_id: AccessPoint | None = None
    twap_id: AccessPoint | None = None
    hfc_node_id: CableNode | None = None
    gli: Text = ""
    line_type: Text = field(default="", name="w5gbanLineType")


class UserLocation(Model):
    eutra_location: RadioLocation | None = None
    nr_location: RadioLocation | None = None
    non_3gpp: Non3gppLocation | None = field(default=None, name="n3gaLocation")


class NgapCause(Model):
    group: Number
    value: Number


class ReleaseCause(Model):
    ng_ap_cause: NgapCause | None = None
    mm_cause: Number | None = field(default=None, name="5gMmCause")
    sm_cause: Number | None = field(default=None, name="5gSmCause")
    eps_cause: Text = ""


class EventsNotification(Access, kw_only=True):
    ev_notifs: _Reports
    qnc_reports: _Reports = ()
    failed_resourc_alloc_reports: _Reports = ()
    succ_resourc_alloc_reports: _Reports = ()
    out_of_cred_reports: _Reports = ()
    an_charg_ids: _Reports = ()
    an_charg_addr: ChargingAddress | None = None
    add_access_info: Access | None = None
    rel_access_info: Access | None = None
    an_gw_addr: GatewayAddress | None = None
    plmn_id: Network | None = None
    ue_loc: UserLocation | None = None
    ue_loc_time: Text = ""
    ue_time_zone: Text = ""
    no_net_loc_supp: Text = ""
    ran_nas_rel_causes: Annotated[tuple[ReleaseCause, ...], _FEW] = ()


class TerminationInfo(Model):
    term_cause: Text = ""


class Identities(Model):
    supi: Text = ""
    gpsi: Text = ""
    pei: Text = ""


class SessionData(Model):
    """The `ascRespData` of an application session, or the `ascReqData` that comes back with it."""

    supp_feat: Text = ""
    ue_ids: Annotated[tuple[Identities, ...], _FEW] = ()


class Bandwidth(Model):
    med_comp_n: Number = 0
    mar_bw_ul: Text = ""
    mar_bw_dl: Text = ""


class AcceptableService(Bandwidth):
    acc_bw_med_comps: Annotated[dict[str, Bandwidth], _FEW] = field(default_factory=dict)
