"""No slip in a table costs a rule, or makes a wrong one, without a word."""

import pytest

from nf.pfd.files.formats import CatalogueError
from nf.pfd.files.lint import likely_mistake
from tests.pfd.files.workbooks import workbook
from tests.pfd.support import reading

HEADER = "applicationId,pfdId,flowDescription,url,domainName\n"
TITLES, ROW = ["applicationId", "pfdId", "domainName"], ["v", "a", "a.example"]
FLOW = "permit out 6 from any to any 80"


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (HEADER + "v,a,,^http://a.example/[0-9]{1,3}\n", "bracket without its partner"),
        ("v,a,,,a.example\n" + HEADER + "w,a,,,b.example\n", "line 1: is above the header"),
        ("| applicationId | pfdId | url |\n|:--|:--|:--|\n", "is empty"),
        ("#," + HEADER + "1,v,a,,,a.example\n", "starts with # is a comment"),
        (HEADER + "v,a,,,a.example\n\u3003,\u3003,,,b.example\n", "placeholder"),
        ("applicationId,pfdId,url,pattern\nv,a,u,.*\\.example\n", "looks like a rule"),
        (HEADER + "v,a,,u,\nappId,pfdId,FQDN\nw,a,b.example\n", "line 3: the column 'FQDN'"),
        ("applicationId,pfdId,url,Enabled\nv,a,u,no\n", "'Enabled' is none of"),
        (workbook([TITLES, ROW], More=[TITLES[1:], ROW[1:]]), "is not read: expected a header"),
        (
            workbook([TITLES, ROW], More=[["w", 1, "WWW.B.example"]]),
            "is not read: expected a header",
        ),
        (workbook([["w", "a", "b.example"], TITLES, ROW]), "row 1: is above the header"),
        (
            workbook([[*TITLES[:2], "flowDescription"], ["v", "a", FLOW, 443]]),
            "'443' has no column",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_slip_is_named(data, words):
    with pytest.raises(CatalogueError, match=words):
        reading(data, "a.csv", strict=True)


def test_a_further_header_applies_to_the_rows_below_it():
    rows = [TITLES, ROW, ["PFD ID", "App ID", "URL"], ["a", "w", "http://b.example"]]
    for data in ("".join(",".join(row) + "\n" for row in rows), workbook(rows)):
        catalogue = reading(data, "a.csv", strict=True).catalogue
        assert (list(catalogue), catalogue["w"][0].urls) == (["v", "w"], ("http://b.example",))


def test_a_cell_is_merged_down_under_a_further_header_too():
    rows = [TITLES, ROW, [*TITLES, "dnProtocol"], ["w", "a", "b.example", "TLS_SNI"]]
    book = workbook([*rows, ["w", "b", "c.example"]], lambda sheet: sheet.merge_cells("D4:D5"))
    assert [pfd.dn_protocol for pfd in reading(book, "a.xlsx").catalogue["w"]] == ["TLS_SNI"] * 2


def test_a_sheet_of_notes_with_a_link_draws_no_warning():
    book = workbook([TITLES, ROW], More=[["Wiki", "https://wiki.example"]])
    assert reading(book, "a.xlsx").warnings == []


MISSHAPEN = {
    "urls": "a.example;b.example a.example,b.example -http://a.example htp://a.example http://"
    " http://http://a.example 192.0.2.0/24 ${URL}",
    "domainNames": 'a.example#old a.example" ["a.example"] [] ${D} {{d}} 192.0.2.1-192.0.2.9 x',
    "applicationId": '" 1.23E+5 12.0',
}
MEANT = {
    "urls": r"http://a.example/**/x/** ^https?://(www\.)?a\.example/[0-9]{1,3}$ a.example/[(]\)"
    ' ^http://a/[^"]+',
    "domainNames": r"*.a.example ^[[:alnum:]]{2,9}\.example$ (a|b)\.example (?=a).*\.example",
    "pfdId": "1.0 \u5fae\u4fe1\uff08WeChat\uff09",
}


@pytest.mark.parametrize("field", MISSHAPEN)
def test_a_misshapen_value_is_a_likely_mistake(field):
    assert [value for value in MISSHAPEN[field].split() if not likely_mistake(field, value)] == []


@pytest.mark.parametrize("field", MEANT)
def test_a_usual_value_is_not(field):
    assert [value for value in MEANT[field].split() if likely_mistake(field, value)] == []


def test_a_slip_in_the_middle_of_a_long_url_is_found():
    assert "space" in likely_mistake("urls", f"http://a.example/{'a' * 200} {'b' * 200}")
