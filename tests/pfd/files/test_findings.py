import json

import pytest

from nf.pfd.files import json_tree
from nf.pfd.files.findings import MAX_SHOWN
from nf.pfd.files.formats import FORMATS, CatalogueError, write_catalogue
from nf.pfd.model import Pfd
from tests.pfd.files.workbooks import workbook
from tests.pfd.support import read, reading

FLOW = "permit out 17 from 198.51.100.7 53 to assigned"


def holding(field, value):
    pfd = {"pfdId": "p", "domainNames": "a.example", field: value}
    return json.dumps({"applicationId": pfd.pop("applicationId", "a"), "pfds": [pfd]})


def errors(content, name, **options):
    with pytest.raises(CatalogueError) as refusal:
        reading(content, name, **options)
    return refusal.value.errors


def many(count, kind):
    if kind == "xlsx":
        return workbook(line.split(",") for line in many(count, "csv").split())
    return write_catalogue({f"a{n}": (Pfd("p", urls=("u",)),) for n in range(count)}, kind)


@pytest.mark.parametrize(
    ("field", "value", "reason"),
    [
        *(("urls", value, "placeholder") for value in ("-", "n/a", "NULL", "(none)", "?", "*")),
        ("applicationId", "#REF!", "placeholder"),
        ("pfdId", "\u2014", "placeholder"),
        ("applicationId", "vi\u200bdeo", "U+200B (zero width space)"),
        ("pfdId", "a\xa0b", "U+00A0"),
        ("urls", "a\u202eb", "U+202E"),
        ("domainNames", "a.exam\xadple", "U+00AD"),
        ("applicationId", "a\u3164", "U+3164"),
        ("applicationId", "video ", "ends with a space"),
        ("applicationId", "1.23457E+11", "a spreadsheet has rewritten"),
        ("applicationId", "12.0", "a spreadsheet has rewritten"),
        ("pfdId", "1-Mar", "date"),
        ("pfdId", FLOW, "flow description"),
        ("applicationId", "caf\xc3\xa9", "encoding"),
        ("applicationId", "vid\u0435o", "Cyrillic"),
        ("urls", FLOW, "flow description"),
        ("urls", "http://a.example/,http://b.example/", "list"),
        ("urls", "http//a.example/", "scheme"),
        ("urls", "[a](http://a.example/)", "Markdown"),
        ("urls", "443", "number"),
        ("domainNames", "a.example b.example", "space"),
        ("domainNames", "a.example,b.example", "list"),
        ("domainNames", "https://a.example", "URL"),
        ("domainNames", "192.0.2.0/24", "address"),
        ("domainNames", "2001:db8::1", "address"),
        ("domainNames", "a.example:443", "port"),
        ("domainNames", "\u201ca.example\u201d", "quotation marks"),
        ("domainNames", "b\xfccher.example", "xn--"),
        ("domainNames", "a..example", "not shaped"),
        ("domainNames", "TLS_SNI", "dnProtocol"),
        ("dnProtocol", "SNI", "none of DNS_QNAME"),
        ("sourceNfType", "NWADF", "none of AF"),
    ],
)
def test_an_unlikely_value_draws_a_warning_that_strict_makes_an_error(field, value, reason):
    (warning,) = reading(holding(field, value), "a.json").warnings
    assert warning.startswith("a.json: line 1")
    assert all(part in warning for part in (field, reason, repr(value)))
    (error,) = errors(holding(field, value), "a.json", strict=True)
    assert warning == f"{error}; kept as written"


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *(("applicationId", v) for v in ("Video - HD", "007", "com.example.app", "видео", "any")),
        *(("domainNames", v) for v in ("*.a.example", r"^e[0-9]{1,3}\.(a|b)\.example$", ".*")),
        *(("domainNames", v) for v in ("a.example.", "intranet", "_sip._tcp.a.example", "[^/ ]+")),
        *(("urls", v) for v in (r"^https?://a\.example(/\S*)?$", "a.example:80/x;y=1,2", "/live/")),
        ("urls", "^http://a.example/|^http://b.example/"),
        ("dnProtocol", "tls_scn"),
    ],
)
def test_a_usual_value_draws_none(field, value):
    assert reading(holding(field, value), "a.json").warnings == []


def test_a_slip_of_indentation_is_told_at_its_line():
    content = "applicationId: a\npfds:\n- pfdId: p\n  urls:\n  - one\n  - two\n   - three\n"
    (warning,) = reading(content, "a.yaml").warnings
    assert "line 6, application 'a', PFD 1, urls item 2: 'two - three' looks like two" in warning


def test_a_table_is_told_of_each_unlikely_id_once_and_of_columns_not_read():
    rows = "applicationId,pfdId,url,Ticket\nvideo,p,u,7\nVideo,p,u\nVideo,P,u\n#N/A,p,u\n#N/A,p,v"
    expected = [
        "line 1: the column 'Ticket' is not read",
        "line 3: applicationId 'Video' is nearly the same as 'video'",
        "line 4: pfdId 'P' is nearly the same as 'p'",
        "line 5: applicationId '#N/A' looks like a placeholder",
    ]
    for warning, start in zip(reading(rows, "a.csv").warnings, expected, strict=True):
        assert warning.startswith(f"a.csv: {start}")


@pytest.mark.parametrize("space", "\xa0\u202f\u2009\u3000\t")
def test_an_odd_space_in_a_flow_description_is_a_space(space):
    odd = FLOW.replace(" ", space)
    for content, name in (
        (f"applicationId,pfdId,flowDescription\na,p,{odd}", "a.csv"),
        (f"applicationId: a\npfds:\n- pfdId: p\n  flowDescription: {odd}", "a.yaml"),
        (holding("flowDescriptions", odd), "a.json"),
    ):
        assert reading(content, name, strict=True).catalogue["a"][0].flow_descriptions == (FLOW,)


def test_an_invisible_character_is_left_out_of_a_flow_description():
    found = reading(holding("flowDescriptions", f"\u200e{FLOW}"), "a.json")
    assert found.catalogue["a"][0].flow_descriptions == (FLOW,)
    assert "U+200E (left-to-right mark), which is left out" in found.warnings[0]


def test_an_accent_is_one_however_it_is_stored():
    assert list(read("applicationId,pfdId,url\n\xe9,p,u\ne\u0301,p,v", "a.csv")) == ["\xe9"]


def test_all_errors_are_told_in_one_run():
    table = "applicationId,pfdId,flowDescription\na,p,permit\n,p,deny\na,p,x,y\na,p,\n"
    assert [error.split()[2][0] for error in errors(table, "a.csv")] == list("23345")
    nested = (
        "- applicationId: a\n  pfds:\n  - pfdId: p\n    flowDescriptions:\n    - x\n    - y\n"
        "  - {pfdId: q, url: u, uri: v}\n- pfds: [{pfdId: p, url: u}]\n- [\n"
    )
    assert [error.split()[2][:-1] for error in errors(nested, "a.yaml")] == [
        "5",
        "6",
        "7",
        "8",
        "10",
    ]


def test_errors_and_warnings_are_told_up_to_a_number():
    rows = "applicationId,pfdId,url\n" + "a,p,-\n" * (MAX_SHOWN + 7)
    assert reading(rows, "a.csv").warnings[MAX_SHOWN:] == ["a.csv: and 7 more warnings"]
    (last,) = errors(rows, "a.csv", strict=True)[MAX_SHOWN:]
    assert "reading stopped here" in last


@pytest.mark.parametrize("kind", [*FORMATS, "xlsx"])
def test_reading_stops_at_the_limit(kind):
    counted, content = [], many(9, kind)
    assert len(reading(content, "a", limit=9).catalogue) == 9
    unparsable = content if kind == "xlsx" else content[:-9] + '"{'
    (error,) = errors(unparsable, "a", limit=3, advance=counted.append)
    assert "more than 3 applications would exceed pfd.max_applications" in error
    assert sum(counted) == 3


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        ((f"a,p{n},u\n" for n in range(1030)), "application 'a': an application has 1 to 1024"),
        ([f"a,p,{'u' * 2000}\n"] * 2100, "application 'a': the PFDs are over the limit"),
        (["," * (1 << 21)], "line 2: is longer than"),
    ],
    ids=["PFDs", "bytes", "line"],
)
def test_too_much_in_one_place_is_one_error(rows, reason):
    (error,) = errors("applicationId,pfdId,url\n" + "".join(rows), "a.csv")
    assert reason in error


def test_json_is_read_through_a_window(monkeypatch):
    content = many(40, "json")
    whole = read(content, "a.json")
    monkeypatch.setattr(json_tree, "MAX_PIECE", 150)
    assert read(content, "a.json") == whole
    for value in (["u" * 200], ["u" * 900], ["u"] * 200):
        assert "a value of more than 150" in errors(holding("urls", value), "a.json")[0]
