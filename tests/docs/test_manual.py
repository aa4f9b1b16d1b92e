"""The README and docs/ say what the program does."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from loadtest.processes import clean_environment
from nf.config import SECTIONS
from tests.docs import reference
from tests.support.settings import load
from tests.support.tools import require

ROOT = reference.DOCS.parent
PAGES = [ROOT / "README.md", *sorted(reference.DOCS.rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def pages_with(language):
    """The tutorial starts its own servers, so it has a test of its own."""
    pages = [page for page in PAGES if blocks(page, language) and page.name != "first-hour.md"]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.mark.parametrize("file", reference.PAGES)
def test_the_references_are_current(file):
    assert (reference.DOCS / file).read_text() == reference.PAGES[file](), "run: make docs"


@pages_with("sh")
@pytest.mark.slow
def test_the_shell_examples_work_as_pasted(page, spawn, tmp_path):
    require("curl", "bash")
    home = {"HOME": str(tmp_path)}
    server = spawn("serve", "--no-notifier", env=home)
    script = "".join(blocks(page, "sh"))
    script = script.replace("http://127.0.0.1:7777", server.url)
    script = script.replace("http://127.0.0.1:9777", server.ops_url)
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    result = subprocess.run(
        ["bash", "-euxo", "pipefail", "-c", script],
        cwd=tmp_path,
        env=clean_environment({**home, "PATH": path, "no_proxy": "*"}),
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr


@pages_with("toml")
def test_the_settings_examples_load(page, tmp_path):
    for block in blocks(page, "toml"):
        (tmp_path / "nf.toml").write_text(block)
        assert load(str(tmp_path / "nf.toml"), {}, {}) != load(None, {}, {})


def test_every_link_leads_somewhere_and_every_page_is_listed():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https://)([^)]+)\)", page.read_text()):
            file, _, anchor = target.partition("#")
            linked = page.parent / file if file else page
            assert linked.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
                anchors = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in anchors, f"{page.name}: {target}"
    assert not [
        page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in PAGES[0].read_text()
    ]


def test_the_settings_and_metrics_that_pages_name_exist():
    metrics = reference.metrics_page()
    # The chart's values and the trace's operations have names of the same form.
    for page in (page for page in PAGES if page.name not in ("kubernetes.md", "failed-call.md")):
        text = page.read_text()
        for section, key in re.findall(rf"`({'|'.join(SECTIONS)})\.([a-z_]+)[` ]", text):
            assert key in SECTIONS[section], f"{page.name}: {section}.{key}"
        for name in re.findall(r"`(nf_[a-z_]+[a-z])[`{]", text):
            assert f"`{name}`" in metrics or name == "nf_type", f"{page.name}: {name}"


def test_one_page_says_what_is_untested():
    for page in (page for page in PAGES if page.name != "untested.md"):
        text = re.sub(r"\[[^]]*\]\([^)]*untested\.md[^)]*\)", "", page.read_text())
        assert not re.search(r"untested|not been (checked|tested|tried)", text, re.I), page.name


def test_the_architecture_names_files_that_exist():
    named = re.findall(
        r"`(\w+/[\w/]+\.(?:py|lua))`", (ROOT / "docs/internals/architecture.md").read_text()
    )
    in_any_service = {"store/keys.py", "api/admin.py"}
    assert len(named) > 20
    assert [name for name in set(named) - in_any_service if not (ROOT / "nf" / name).exists()] == []
