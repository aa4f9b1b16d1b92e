import csv
import datetime
import io
import random
import re
import struct
import zipfile
from pathlib import Path

import pytest
from openpyxl.styles import Font

from nf.base.errors import UserError
from nf.pfd.model import Pfd
from tests.pfd.files.workbooks import SHEET, edited, workbook
from tests.pfd.support import read, reading

EXAMPLE = Path(__file__).parents[3] / "deploy" / "examples" / "pfds.csv"
HEADER = ["applicationId", "pfdId", "url"]
PLAIN = workbook([HEADER, ["a", "p", "u"]])
FORMULA = workbook([[*HEADER, "domainName"], ["a", "=A2", "u", '=""']])


def formatted(value, number_format):
    def arrange(sheet):
        sheet["A2"].number_format = number_format

    return workbook([HEADER, [value, "p", "u"]], arrange)


def test_a_workbook_gives_what_its_csv_gives():
    rows = [[None, *row] for row in csv.reader(EXAMPLE.read_text().splitlines())]
    book = workbook([["Notes"], ["Kept by the core team"]], Rules=[["Our PFDs"], [], *rows])
    found = reading(book, "named.csv", strict=True)
    assert found.catalogue == read(EXAMPLE.read_text(), EXAMPLE.name)


@pytest.mark.parametrize(
    ("value", "number_format", "name"),
    [(7, "General", "7"), (7, "000", "007"), (10**14, "0", "1" + "0" * 14), ("1.10", "@", "1.10")],
)
def test_a_whole_number_is_the_id_that_it_shows(value, number_format, name):
    assert list(reading(formatted(value, number_format), "a.xlsx", strict=True).catalogue) == [name]


@pytest.mark.parametrize(
    ("value", "number_format", "reason"),
    [
        (1.1, "General", "has become the number 1.1; format the column as Text"),
        (10**16, "General", "has become the number"),
        (1000, "0.00E+00", "has become the number 1000"),
        (datetime.date(2026, 3, 1), "d-mmm", "has become the date or time 2026-03-01"),
        (datetime.time(1, 2), "h:mm", "has become the date or time 01:02"),
        (True, "General", "has become the truth value TRUE"),
        ("#N/A", "General", "holds the error #N/A"),
        ("=B2", "General", "is a formula with no saved result"),
    ],
)
def test_what_excel_has_changed_is_refused(value, number_format, reason):
    message = f"sheet 'PFDs', row 2, cell A2: applicationId {reason}"
    with pytest.raises(UserError, match=re.escape(message)):
        read(formatted(value, number_format), "a.xlsx")


def test_a_formula_counts_as_its_saved_result():
    book = edited(FORMULA, b'"B2"><f>A2</f><v />', b'"B2" t="str"><f>A2</f><v>a</v>')
    book = edited(book, b'"D2"', b'"D2" t="str"')
    assert read(book, "a.xlsx") == {"a": (Pfd("a", urls=("u",)),)}


def test_remarks_may_be_anything_and_rows_may_be_commented_out():
    rows = [[*HEADER, "note"], ["a", "p", "u", datetime.date(2026, 3, 1)], ["# b", "p", "u", "=1"]]
    assert list(reading(workbook(rows), "a.xlsx", strict=True).catalogue) == ["a"]


def test_a_merged_cell_counts_in_each_of_its_rows():
    rows = [HEADER, ["a", "p", "u"], [None, "q", "v"], ["b", "p", "w"]]
    book = workbook(rows, lambda sheet: sheet.merge_cells("A2:A3"))
    assert [len(pfds) for pfds in read(book, "a.xlsx").values()] == [2, 1]
    with pytest.raises(UserError, match="row 3: applicationId is required"):
        read(workbook(rows), "a.xlsx")


def test_rows_beyond_the_declared_size_are_read():
    assert list(read(edited(PLAIN, b'ref="A1:C2"', b'ref="A1"'), "a.xlsx")) == ["a"]


def test_every_sheet_with_a_header_is_read_and_what_is_passed_over_is_told():
    def arrange(sheet):
        sheet.parent["Old"].sheet_state = "hidden"
        sheet["C2"].font = Font(strike=True)

    book = workbook(
        [HEADER, ["a", "p", "u", "aside"]],
        arrange,
        More=[HEADER[::-1], ["u", "p", "b"], ["v", "q", "a"]],
        Old=[HEADER, ["c", "p", "u"]],
        Slip=[["applicationId", "pdfId", "url"], ["d", "p", "u"]],
    )
    found = reading(book, "a.xlsx")
    assert {name: len(pfds) for name, pfds in found.catalogue.items()} == {"a": 2, "b": 1}
    expected = [
        "'PFDs', row 2: 'aside' has no column",
        "'PFDs', row 2, cell C2: is struck through",
        "'More', row 3: application 'a' also has rows on sheet 'PFDs'",
        "'Old': is hidden",
        "'Slip': is not read",
    ]
    for warning, start in zip(found.warnings, expected, strict=True):
        assert warning.startswith(f"a.xlsx: sheet {start}")


def understated(book):
    """The archive's directory says that the first sheet is small."""
    size = zipfile.ZipFile(io.BytesIO(book)).getinfo(SHEET).file_size
    return book.replace(struct.pack("<I", size), struct.pack("<I", 1000))


BOMB = edited(PLAIN, b"<sheetData>", b"<sheetData>" + b"<row/>" * 10**6)
ENTITIES = b'<!DOCTYPE w [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><worksheet'


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BOMB, "unpacks to more than the limit"),
        (understated(BOMB), "unpacks to more than the limit"),
        (edited(PLAIN, b"<worksheet", ENTITIES), "is damaged"),
        (edited(PLAIN, b'<row r="2"', b'<row r="2000000000"'), "more than 1048576 rows"),
        (edited(PLAIN, b"</sheetData>", b""), "is damaged"),
        (PLAIN[:-200], "is damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "is an old .xls file, or has a password"),
        (workbook([["a", "p", "u"]]), "expected a header"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_workbook_is_refused(content, message):
    with pytest.raises(UserError, match=re.escape(message)):
        read(content, "a.xlsx")


def test_a_damaged_byte_is_refused_or_harmless():
    chance, expected = random.Random(1), read(PLAIN, "a.xlsx")
    for _ in range(60):
        damaged = bytearray(PLAIN)
        damaged[chance.randrange(4, len(damaged))] ^= 1 << chance.randrange(8)
        try:
            found = read(bytes(damaged), "a.xlsx")
        except UserError:
            continue
        assert found == expected
