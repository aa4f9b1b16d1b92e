"""Plain lists, and the markers of such lists in the other formats."""

import re

import pytest

from nf.pfd.files.formats import CatalogueError
from nf.pfd.files.plain_list import ListTarget
from tests.pfd.files.workbooks import workbook
from tests.pfd.support import reading

BELOW = r"^(.+\.)?a\.example$"
MARKED = {
    "full:A.example": "a.example",
    "domain:a.example @ads @!cn": BELOW,
    "domain:a.example:@ads": BELOW,
    "a.example @cn": "a.example",
    "keyword:a.ex": r".*a\.ex.*",
    r"regexp:^a[0-9]{1,3}\.example$ @ads": r"^a[0-9]{1,3}\.example$",
    "DOMAIN-SUFFIX,a.example,Proxy": BELOW,
    "DOMAIN,a.example": "a.example",
    "+.a.example": BELOW,
    "||a.example^": BELOW,
    "server=/a.example/192.0.2.53": BELOW,
    "0.0.0.0 a.example": "a.example",
}


def listed(text, subdomains=False, **options):
    found = reading(text, "list", into=ListTarget("app", "p", subdomains), **options)
    (pfd,) = found.catalogue["app"]
    networks = (rule.split()[4] for rule in pfd.flow_descriptions)
    return [*networks, *pfd.urls, *pfd.domain_names], found.warnings


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        *((line, [rule]) for line, rule in MARKED.items()),
        ("A.Example.  # ours", ["a.example"]),
        ("b\xfccher.example", ["xn--bcher-kva.example"]),
        ("*.a.example", [r"^.+\.a\.example$"]),
        (".a.example", [BELOW]),
        ("  - '+.a.example'", [BELOW]),
        ("127.0.0.1 localhost\n::1\tlocalhost a.example b.example", ["a.example", "b.example"]),
        ("fe80::1%lo0 localhost\n0.0.0.0 0.0.0.0\n0.0.0.0 a.example", ["a.example"]),
        ("DOMAIN,a.example , \U0001f680 Proxy,no-resolve", ["a.example"]),
        (r"DOMAIN-REGEX,^a{1,3}\.example$,Proxy", [r"^a{1,3}\.example$"]),
        ("192.0.2.0/24,de,,,", ["192.0.2.0/24"]),
        ("[Adblock Plus 2.0]\n! Title\na.example\na.example", ["a.example"]),
        ("https://a.example/x#y", ["https://a.example/x#y"]),
        ("192.0.2.0/24 ; SBL1", ["192.0.2.0/24"]),
        ('"2001:DB8::/32",', ["2001:db8::/32"]),
        ("192.0.2.0/24, 192.0.2.7/32", ["192.0.2.0/24", "192.0.2.7"]),
        ("192.0.2.0 - 192.0.2.2", ["192.0.2.0/31", "192.0.2.2"]),
        ("192.0.2.0/255.255.255.0", ["192.0.2.0/24"]),
        ("192.0.2.0 255.255.255.0", ["192.0.2.0/24"]),
        ("IP-CIDR,192.0.2.0/24,no-resolve", ["192.0.2.0/24"]),
        ("192.0.2.0/24,DE,DE-BE,Berlin,", ["192.0.2.0/24"]),
        ("permit out 6 from 192.0.2.0/24 80,443 to assigned", ["192.0.2.0/24"]),
    ],
)
def test_a_line_is_understood(line, expected):
    assert listed(line)[0] == expected


@pytest.mark.parametrize(
    "line",
    [
        *("include:other @ads", "@@||b.example^", "b.example##.ad", "||b.example^$third-party"),
        *("Name", "USER-AGENT,b*", "PROCESS-NAME,b.example", r"URL-REGEX,^http://b\.example/"),
    ],
)
def test_what_no_rule_can_say_is_left_out_with_a_warning(line):
    rules, warnings = listed(f"a.example\n{line}\n")
    assert rules == ["a.example"]
    assert re.match("list: line 2: .* is left out", warnings[0])
    with pytest.raises(CatalogueError):
        listed(f"a.example\n{line}\n", strict=True)


@pytest.mark.parametrize(
    "line",
    [
        *("<html>", "192.0.2.256", "192.0.2", "192.0.2.0/33", "192.0.2.9-192.0.2.1", "full:"),
        *("a.example:443", "odd:a.example", "404 Not Found"),
    ],
)
def test_what_is_not_understood_refuses_the_list(line):
    with pytest.raises(CatalogueError, match="line 2"):
        listed(f"a.example\n{line}\n")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("192.0.2.0/24\n198.51.100.0/2", "has host bits set, and is read as 192.0.0.0/2"),
        ("192.0.2.0/24\na.example", "mixes networks and names"),
        ("https://a.example/\na.example", "mixes URLs and names"),
    ],
)
def test_a_list_that_would_match_other_traffic_than_meant_draws_a_warning(text, warning):
    (found,) = listed(text)[1]
    assert warning in found


def test_a_list_of_nothing_is_refused():
    with pytest.raises(CatalogueError, match="holds no network"):
        listed("# nothing\n")


def test_a_bare_name_includes_its_subdomains_only_when_asked():
    text = "a.example\nfull:b.example\n"
    assert "bare name includes its subdomains" in listed(text)[1][0]
    assert listed(text, subdomains=True) == ([BELOW, "b.example"], [])
    names = ("a.example", "x.y.a.example", "xa.example", "a.example.org")
    assert [bool(re.search(BELOW, name)) for name in names] == [True, True, False, False]


def in_each_format(value):
    yield f'applicationId,pfdId,domainName\na,p,"{value}"\n'
    yield f"applicationId: a\npfds:\n- pfdId: p\n  domainNames: ['{value}']\n"
    yield workbook([["applicationId", "pfdId", "domainName"], ["a", "p", value]])


@pytest.mark.parametrize("line", MARKED)
def test_no_format_stores_a_marker(line):
    for content in in_each_format(line):
        found = reading(content, "file")
        assert found.catalogue["a"][0].domain_names == (MARKED[line],)
        assert "has the marker of a list" in found.warnings[0]


def test_an_include_is_no_name_in_any_format():
    for content in in_each_format("include:other"):
        with pytest.raises(CatalogueError, match="names another list"):
            reading(content, "file")
