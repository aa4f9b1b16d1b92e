"""Making .xlsx files, also as openpyxl would not write them."""

import io
import zipfile

from openpyxl import Workbook

SHEET = "xl/worksheets/sheet1.xml"


def workbook(rows, arrange=lambda sheet: None, **more_sheets):
    book = Workbook()
    book.active.title = "PFDs"
    for title, lines in {"PFDs": rows, **more_sheets}.items():
        sheet = book[title] if title in book else book.create_sheet(title)
        for line in lines:
            sheet.append(line)
    arrange(book.active)
    book.save(file := io.BytesIO())
    return file.getvalue()


def edited(book, old, new):
    """With a piece of the first sheet's XML replaced."""
    source, file = zipfile.ZipFile(io.BytesIO(book)), io.BytesIO()
    assert old in source.read(SHEET)
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            content = source.read(name)
            target.writestr(name, content.replace(old, new, 1) if name == SHEET else content)
    return file.getvalue()
