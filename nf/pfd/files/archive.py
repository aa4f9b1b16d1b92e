"""Opening an .xlsx file, which is a zip archive of XML, without letting it fill the memory."""

import contextlib
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

from nf.pfd.files.findings import FileError

MAX_UNPACKED = 128 << 20
MAX_RATIO = 200
MAX_PARTS = 10_000

SAVE_AGAIN = "save it as an Excel workbook (.xlsx) without a password, or as CSV"

_CHUNK = 1 << 20
_MERGE = re.compile(rb"""mergeCell ref=["']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})["']""")
# openpyxl has no error of its own for a damaged file. XML's errors are SyntaxErrors.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(SyntaxError, ValueError, LookupError, TypeError, AttributeError, ArithmeticError),
)


@contextlib.contextmanager
def workbook_errors() -> Iterator[None]:
    """Turns whatever a damaged workbook raises in the block into a FileError."""
    try:
        with warnings.catch_warnings():
            # Its warnings tell of features that would be lost if the workbook were saved.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except _DAMAGE as error:
        cause = " ".join(str(error.__cause__ or error).split())[:120]
        raise FileError("", f"is damaged, or is no workbook ({cause}); {SAVE_AGAIN}") from None


def check_archive(data: bytes) -> None:
    """Refuses an archive that unpacks to too much.

    Each part is unpacked and thrown away, because the sizes that an archive declares may lie.
    """
    room = min(MAX_UNPACKED, _CHUNK + MAX_RATIO * len(data))
    too_large = FileError(
        "",
        f"unpacks to more than the limit of {MAX_UNPACKED} bytes or {MAX_RATIO} times its size;"
        " save it as CSV",
    )
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        if len(parts) > MAX_PARTS:
            raise FileError("", f"has more than {MAX_PARTS} parts")
        if sum(part.file_size for part in parts) > room:
            raise too_large
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("a compression that workbooks do not use")
            part.file_size = MAX_UNPACKED + 1
            with archive.open(part) as content:
                while chunk := content.read(_CHUNK):
                    if (room := room - len(chunk)) < 0:
                        raise too_large


def open_workbook(data: bytes, *, results: bool) -> Any:
    """Opens a workbook for streaming. With `results`, a formula's cell holds its saved result."""
    # Importing openpyxl takes as long as a small command does.
    from openpyxl import load_workbook

    return load_workbook(io.BytesIO(data), read_only=True, data_only=results, keep_links=False)


def merged_ranges(sheet: Any) -> set[tuple[int, int, int, int]]:
    """The first column, first row, last column and last row of each merged range.

    openpyxl does not give these when it streams a sheet, so the sheet's XML is searched.
    """
    from openpyxl.worksheet.cell_range import CellRange

    found: set[bytes] = set()
    source: IO[bytes]
    with sheet._get_source() as source:
        window = b""
        while chunk := source.read(_CHUNK):
            window = window[-64:] + chunk
            found.update(_MERGE.findall(window))
    return {CellRange(each.decode()).bounds for each in found}
