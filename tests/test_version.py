"""The version has one source, which is nf/__init__.py."""

import re

import pytest

from nf import __version__
from tests.version import COPIES, ROOT, with_version


@pytest.mark.parametrize("file", COPIES)
def test_each_copy_is_current_and_follows_the_source(file):
    text = (ROOT / file).read_text()
    assert text == with_version(file), "run: make docs"
    assert with_version(file, "12.0.3") == text.replace(__version__, "12.0.3") != text


def test_no_other_file_names_a_version_of_the_image_or_the_wheel():
    files = (path for folder in ("deploy", "helm") for path in (ROOT / folder).rglob("*.*"))
    texts = {str(path.relative_to(ROOT)): path.read_bytes() for path in files if path.is_file()}
    naming = {name for name, text in texts.items() if re.search(rb"nf[-_]cluster[:-]\d+\.", text)}
    assert naming <= COPIES.keys()


def test_the_manual_names_no_version_of_the_image_or_the_wheel():
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    assert [p.name for p in pages if re.search(r"nf[-_]cluster[:-]\d+\.", p.read_text())] == []
