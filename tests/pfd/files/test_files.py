import csv
import json
import re
from pathlib import Path

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from nf.base.errors import UserError
from nf.pfd.api.bodies import read_data
from nf.pfd.files.formats import FORMATS, write_catalogue
from nf.pfd.model import Pfd
from tests.pfd.support import data, management, read

EXAMPLES = Path(__file__).parents[3] / "deploy" / "examples"
HEADER = "applicationId,pfdId,flowDescription,url,domainName,dnProtocol\n"
REMARKED = "applicationId,pfdId,url,comment\n"
ONE = {"007": (Pfd("no", urls=("u",)),)}
DATA = {**data("007", no="u"), "self": "http://nef.example/1/007", "allowedDelay": 5}
TRANSACTION = management(DATA, supportedFeatures="2", notificationDestination="http://af.example")

AWKWARD = [*" '\"#=,;|*!&-\xa0\x85\u2028\ufeffx", "null", "~", "1e3", "<<", ",applicationId,pfdId,"]
AWKWARD += [";=", ";'", "e\u0301", "\u3000", "#N/A", "```"]
FLOWS = ["permit out 6 from any to 10.0.0.1 80,443", " PERMIT in ip from any to any "]

letters = st.characters(exclude_categories=["Cs"], exclude_characters="\x7f", min_codepoint=32)
text = st.lists(st.sampled_from(AWKWARD) | letters, min_size=1, max_size=4).map("".join)
rules = st.lists(text, min_size=1, max_size=2)
pfds = st.fixed_dictionaries(
    {"pfdId": text, "domainNames": rules},
    optional={
        "flowDescriptions": st.lists(st.sampled_from(FLOWS), min_size=1, max_size=2),
        "urls": rules,
        "dnProtocol": st.sampled_from(["TLS_SNI", "tls_sni", "TLS_SCN", "QUIC_SNI"]) | text,
        "sourceNfType": st.just("NWDAF") | text,
    },
)


@pytest.mark.parametrize("kind", FORMATS)
@given(sent=st.dictionaries(text, st.lists(pfds, min_size=1, max_size=2), min_size=1, max_size=2))
@example(sent={"#k": [{"pfdId": "p", "urls": [" x "], "domainNames": ["a,applicationId,pfdId"]}]})
def test_whatever_the_api_stores_is_exported_and_read_back_the_same(kind, sent):
    catalogue = {}
    for name, members in sent.items():
        body = {"externalAppId": name, "pfds": {pfd["pfdId"]: pfd for pfd in members}}
        catalogue[name] = tuple(read_data(body, name).pfds.values())
    exported = write_catalogue(catalogue, kind)
    assert read(exported, "standard input") == catalogue


@pytest.mark.parametrize("content", ["[]", *(write_catalogue({}, k) for k in ("yaml", "json"))])
def test_an_empty_list_is_a_catalogue_of_nothing(content):
    assert read(content, "standard input") == {}


def test_a_quoted_rule_may_stand_beside_a_url_that_looks_like_a_port():
    rule = "permit out 6 from any to 10.0.0.1 80"
    found = read(f'{HEADER}k,p,"{rule}",443\nk,p,{rule},u', "a.csv")
    assert found == {"k": (Pfd("p", (rule, rule), ("443", "u")),)}


def test_the_examples_hold_the_same_catalogue():
    nested, table = (
        read((EXAMPLES / name).read_text(), name) for name in ("pfds.yaml", "pfds.csv")
    )
    assert nested == table
    assert list(nested) == ["video", "voice", "updates"]


def test_an_exported_cell_is_never_a_formula():
    assert "\n'=a,'+p,,'@u,," in write_catalogue({"=a": (Pfd("+p", urls=("@u",)),)}, "csv")


@given(name=text, rule=text)
@example(name="a;=1+1", rule='http://a/; "@b;-c')
def test_an_export_holds_no_formula_however_it_is_split(name, rule):
    lines = write_catalogue({name: (Pfd(name, urls=(rule,)),)}, "csv").split("\n")
    for separator in ",;":
        cells = [cell for row in csv.reader(lines, delimiter=separator) for cell in row]
        assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.yml", "- applicationId: 007\n  pfds: [{pfdId: no, url: u, comment: x}]"),
        ("a.yaml", "---\nApplication_ID: 007\npfds: [{pfdId: no, urls: [u]}]\n---\n"),
        (
            "a.JSON",
            '[{"applicationId":"007","pfds":[{"pfdId":"no","urls":["u"]}],"cachingTimer":1}]',
        ),
        ("a.csv", "sep=;\nOur PFDs\n\nURLs; PFD ID ;Application Id;Remarks;\nu;no;007;x;\n;;;;\n"),
        ("a.csv", REMARKED + '#k,p,u,\n# old, "unused\n"# a, b",c\n007,no,u,5" disk'),
        ("a.csv", "# was,applicationId,pfdId\n" + REMARKED + '007,no,"u" ,"two\nlines, ""ok"""'),
        ("a.yaml", "applicationId: 007\npfds:\n- pfdId: |\n    no\n  url: >\n    u\n"),
        ("a.txt", "applicationId\tpfdId\turl\n# ours\n007\tno\tu"),
        ("a.yaml", "-\xa0applicationId:\xa0007\u3000\n\xa0\xa0pfds: [{pfdId: no, url: u}]"),
        ("a.csv", "```csv\r\r\nappId,pfd\xa0Id,url,note,notes\r\r\n007,no,\xa0u\r\r\n```\r\r\n"),
        ("a.txt", '```json\n{"applicationId":"007","pfds":[{"pfdId":"no","urls":["u"]}]}\n```'),
        (
            "uerouting.yaml",
            "info: {version: 1.0.7}\nueRoutingInfo:\n  UE1: {members: [imsi-001010000000007]}\n"
            "routeProfile: {MEC1: {forwardingPolicyID: 10}}\n"
            "pfdDataForApp:\n- {applicationId: 007, pfds: [{pfdID: no, urls: [u]}]}",
        ),
        ("application.json", json.dumps(DATA)),
        ("transaction.json", json.dumps(TRANSACTION)),
        ("transactions.json", json.dumps([TRANSACTION])),
        ("keys.yaml", "pfdDatas:\n  007:\n    pfds:\n      no: {urls: [u], domainNames: []}"),
        (
            "anchored.yaml",
            "&a\napplications: &b\n- &c {applicationId: 007, pfd: [{pfdId: no, url: u}]}",
        ),
        (
            "notification.json",
            '[]\n{"applicationId":"007","partialFlag":false,"pfds":[{"pfdId":"no","urls":["u"]}]}',
        ),
    ],
)
def test_files_are_read_as_people_write_them(name, content):
    assert read(content, name) == ONE


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.yaml", "# nothing\n", "is empty"),
        ("a.csv", HEADER, "is empty"),
        ("a.csv", HEADER + "# a,p,,u\n,,,\n" + HEADER, "is empty"),
        ("a.json", " \n", "is empty"),
        ("a.xlsx", "", "is empty"),
        ("a.json", '[{"pfdDatas": {}}]', "is empty"),
        ("a.yaml", "info: {}\npfdDataForApp: []", "is empty"),
        ("a.yaml", "info: {version: 1}\nueRoutingInfo: {}", "has no pfdDataForApp"),
        ("a.json", "{}", "applicationId is required"),
        ("a.json", '{"applications": [], "Applications": []}', "'applications' is given twice"),
        ("a.json", '{"applications": [], "aplications": []}', "'aplications' is none of"),
        ("a.json", '[{"applicationId": "a", "partialFlag": true}]', "only the PFDs that changed"),
        ("a.json", '[{"applicationId": "a", "removalFlag": true}]', "is a removal"),
        ("a.json", json.dumps({"pfdDatas": {"b": DATA}}), "has two different ids"),
        ("a.yaml", "applicationId: a\npfds: {p: {pfdId: q, url: u}}", "must equal its key, 'p'"),
        ("a.json", json.dumps([DATA], indent=1)[:-2], "the file ends too early"),
        ("a.json", '{"applications": [],\n}', "line 2: not valid JSON: Expecting a name"),
        ("a.yaml", "# a\n- \x1b[0m", "line 2: not valid YAML: it holds the control character"),
        ("a.yaml", "applicationId: a\npfds:\n- pfdId: p\n  urls:\n  - a: b", "quote a value"),
        ("a.csv", HEADER + "a,p,permit out 6 from any 1\u20132 to any", "holds '\u2013' (U+2013)"),
        ("a.csv", "applicationId,pfdId,url,FQDN\n", "the column 'FQDN' is none of"),
        ("a.csv", "applicationId,pfdId,url,Site\na,p,u,a.example", "which looks like a rule"),
        ("a.yaml", "applications:\n", "expected a list"),
        ("a.yaml", "- applicationId: a\n\tpfds: []", "line 2: not valid YAML"),
        (
            "a.yaml",
            "- applicationId: a\n  applicationId: b",
            "line 2: 'applicationId' is given twice",
        ),
        ("a.yaml", "- pfds: []", "line 1, application 1: applicationId is required"),
        (
            "a.yaml",
            "- {applicationId: a, pfds: []}",
            "line 1, application 'a': an application has 1",
        ),
        (
            "a.yaml",
            "applicationId: a\npfds:\n- {pfdId: p, uri: u}",
            "line 3, application 'a', PFD 1",
        ),
        (
            "a.yaml",
            "applicationId: a\npfds: [{pfdId: p, url: u}, {pfdId: p, url: v}]",
            "'p' is given",
        ),
        (
            "a.yaml",
            "- &a {applicationId: a, pfds: [{pfdId: p, url: u}]}\n- *a",
            "'a': is given twice",
        ),
        ("a.yaml", "[" * 20 + "]" * 20, "nested deeper"),
        (
            "a.yaml",
            "- &a0 [x]\n" + "".join(f"- &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(9)),
            "more than 2000000 values",
        ),
        ("a.json", '[\n{"applicationId": }]', "line 2: not valid JSON"),
        ("a.json", '{"applicationId": "a", "pfds": [], "pfds": []}', "'pfds' is given twice"),
        ("a.json", '{"applicationId": "\\ud800"}', "applicationId must be text"),
        (
            "a.json",
            '{"applicationId": "a", "pfds": [{"pfdId": "p", "url": "\\ud800"}]}',
            "urls item 1",
        ),
        ("a.json", "[" * 100_000, "nested too deeply"),
        ("a.csv", "a,p,u\n", "line 1: expected a header"),
        ("a.csv", "applicationId,pfdId,uri\n", "line 1: the column 'uri'"),
        ("a.csv", HEADER + "a,p,,u,,\n,p,,u,,\n", "line 3: applicationId is required"),
        (
            "a.csv",
            HEADER + "a,p,permit all,,,\n",
            "line 2, flowDescriptions item 1: must look like",
        ),
        ("a.csv", HEADER + "a,p,,,x,,y\n", "line 2: cell 7 has no column"),
        ("a.csv", REMARKED + 'k,p,u1,"5 inch', "line 2: a quote"),
        ("a.csv", REMARKED + 'k,p,u1,"5 inch\nl,p,u2,\n', "line 2: a quote"),
        ("a.csv", REMARKED + 'k,p,u1,"5 inch\nl,p,u2,6 inch"\n', "line 2: a quote"),
        ("a.csv", REMARKED + 'k,p,u1,"5 inch\n"l","p","u2"\n', "line 2: a quote"),
        ("a.csv", HEADER + f"k,p,{FLOWS[0]}", "line 2: the rule runs on into cell 4; quote"),
        ("a.csv", HEADER + "k,p,permit out 6 from any 1,2,3 to any", "cell 4; quote a rule"),
        ("a.yaml", "urls:\n- !foo bar", "line 2: the tag '!foo' is not supported"),
        ("a.yaml", "urls: [*.example.com]", "put a pattern in quotes"),
        ("a.yaml", "urls: [*example]", "put a pattern in quotes"),
        ("a.csv", HEADER + "a,p,,,x,tls_sni\na,p,,,y,TLS_SAN\n", "line 3: an earlier row"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_file_is_told_where(name, content, message):
    with pytest.raises(UserError, match=f"(?m)^{name}: .*{re.escape(message)}"):
        read(content, name)
