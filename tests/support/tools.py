"""Programs that the tests use but do not install."""

import os
import shutil

import pytest


def lacking(reason):
    """Skips the test; in CI that is a failure."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def require(*programs):
    for program in programs:
        if not shutil.which(program):
            lacking(f"{program} is not installed")
