import msgspec
import pytest

from nf.base.errors import UserError
from nf.http.settings import ServerSettings
from nf.nrf.address import advertised_root
from nf.nrf.profile import build_profile
from nf.nrf.settings import NrfSettings

OPENAPI = "rel-17/TS29510_Nnrf_NFManagement.yaml"
ID = "3fa85f64-5717-4562-b3fc-2c963f66afa6"
SERVICES = {
    "BSF": ["nbsf-management"],
    "NEF": ["nnef-pfdmanagement", "3gpp-pfd-management", "3gpp-bdt"],
    "PCF": ["npcf-bdtpolicycontrol"],
}
EVERYTHING = {
    "plmns": ("999-70", "310-410"),
    "snssais": ("1", "2-00000A"),
    "locality": "east",
    "dnns": ("internet",),
    "ip_domains": ("a",),
    "ue_networks": ("10.45.0.0/16", "2001:db8::/48"),
}


def profile(api_root="http://192.0.2.1:7777", nf_type="BSF", address="", **settings):
    given = {"services": SERVICES[nf_type], "address": address, "checks_tokens": False}
    return build_profile(nf_type, ID, NrfSettings(**settings), api_root, **given)


@pytest.mark.parametrize("nf_type", ["BSF", "NEF", "PCF"])
def test_profiles_fit_the_schema(openapi, nf_type):
    for api_root in ("http://192.0.2.1", "https://nf.example.org/a", "http://[2001:DB8::1]:80"):
        for settings in ({}, EVERYTHING):
            openapi.check_schema(OPENAPI, "NFProfile", profile(api_root, nf_type, **settings))


def test_each_service_has_the_version_of_its_latest_openapi_file(openapi):
    versions = {
        f"/{service['serviceName']}/{version['apiVersionInUri']}": version["apiFullVersion"]
        for nf_type in SERVICES
        for service in profile(nf_type=nf_type)["nfServices"]
        for version in service["versions"]
    }
    files = openapi.FILES
    assert versions == {
        root: openapi.document(files[root][-1])["info"]["version"] for root in files
    }


def test_a_profile_narrows_nothing_unless_told_to():
    plain = profile()
    assert plain["bsfInfo"] == {}
    assert not plain.keys() & {"plmnList", "sNssais", "allowedNfTypes", "recoveryTime"}
    narrow = profile(**EVERYTHING)
    assert narrow["plmnList"] == [{"mcc": "999", "mnc": "70"}, {"mcc": "310", "mnc": "410"}]
    assert narrow["sNssais"] == [{"sst": 1}, {"sst": 2, "sd": "00000a"}]
    assert narrow["bsfInfo"] == {
        "dnnList": ["internet"],
        "ipDomainList": ["a"],
        "ipv4AddressRanges": [{"start": "10.45.0.0", "end": "10.45.255.255"}],
        "ipv6PrefixRanges": [
            {"start": "2001:db8::/128", "end": "2001:db8:0:ffff:ffff:ffff:ffff:ffff/128"}
        ],
    }


def test_the_service_carries_the_port_for_open5gs_would_assume_80():
    (by_address,) = profile()["nfServices"]
    assert by_address["ipEndPoints"] == [
        {"ipv4Address": "192.0.2.1", "transport": "TCP", "port": 7777}
    ]
    (by_name,) = profile("https://nf.example.org/edge")["nfServices"]
    assert (by_name["fqdn"], by_name["apiPrefix"]) == ("nf.example.org", "/edge")
    assert by_name["ipEndPoints"] == [{"transport": "TCP", "port": 443}]


def test_free5gc_gets_the_whole_root_as_prefix_and_no_ipv6_ranges():
    bent = profile(dialect="free5gc", **EVERYTHING)
    assert bent["nfServices"][0]["apiPrefix"] == "http://192.0.2.1:7777"
    assert "ipv6PrefixRanges" not in bent["bsfInfo"]


def test_the_listening_address_is_advertised_only_if_peers_can_use_it():
    assert advertised_root(ServerSettings(host="::1"), tls=True) == "https://[::1]:7777"
    for server in (
        ServerSettings(host="0.0.0.0"),
        ServerSettings(port=0),
    ):
        with pytest.raises(UserError, match=r"set server\.api_root"):
            advertised_root(server, tls=False)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"uri": "nrf:7777"}, "uri must look like"),
        ({"scp_uri": "http://scp:99999"}, "scp_uri must look like"),
        ({"watch_pcfs": True}, "needs uri"),
        ({"plmns": ["99970"]}, "plmns"),
        ({"snssais": ["256"]}, "snssais"),
        ({"ue_networks": ["10.45.0.1/16"]}, "host bits"),
        ({"instance_ids": {"BSF": ID, "NEF": ID.upper()}}, "must differ"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(msgspec.ValidationError, match=message):
        msgspec.convert(settings, NrfSettings)
