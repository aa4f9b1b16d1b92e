import pytest

from nf.bdt.procedures import review


@pytest.fixture(autouse=True)
def prompt_review(monkeypatch):
    """Many tests wait for the review, some of them several times."""
    monkeypatch.setattr(review, "_POLL_SECONDS", 0.03)
