import io
import os
import subprocess
import tarfile

import pytest

from tests.cluster.api import DIRECTORY
from tests.cluster.namespace import Namespace
from tests.deploy.files import CHART, ROOT
from tests.support.tools import lacking

# They need the control plane that `make test-cluster` starts.
collect_ignore_glob = [] if DIRECTORY in os.environ else ["test_*.py"]


@pytest.fixture
def namespace():
    """A new one. It shows its pods and events when the test ends."""
    made = Namespace()
    yield made
    made.describe()


@pytest.fixture
def chart_of(tmp_path):
    """`chart_of("61a18e2")`: the directory of an earlier release's chart."""

    def extract(commit):
        path = CHART.relative_to(ROOT)
        done = subprocess.run(["git", "-C", ROOT, "archive", commit, path], capture_output=True)
        if done.returncode:
            lacking(f"this checkout lacks commit {commit}")
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(tmp_path / commit, filter="data")
        return tmp_path / commit / path

    return extract
