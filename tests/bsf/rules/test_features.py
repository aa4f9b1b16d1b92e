import json

from hypothesis import given
from hypothesis import strategies as st

from nf.bsf.model import EXTENDED_SAME_PCF, FEATURES, SAME_PCF
from nf.bsf.rules import documents
from nf.bsf.rules.sessions import SessionKind
from tests.support.bindings import binding


@given(st.integers(0, 2**10))
def test_extended_same_pcf_is_agreed_only_with_same_pcf(offered):
    agreed, both = int(documents.negotiated(f"{offered:x}"), 16), SAME_PCF | EXTENDED_SAME_PCF
    assert bool(agreed & EXTENDED_SAME_PCF) == (offered & both == both)
    assert agreed | EXTENDED_SAME_PCF == offered & FEATURES | EXTENDED_SAME_PCF


def test_a_patch_keeps_the_features_that_an_earlier_release_has_agreed():
    stored = binding(ipv4Addr=None, suppFeat="12")
    change = {"pcfFqdn": "new.example.org"}
    _, body = documents.patched(SessionKind(), json.dumps(stored).encode(), change, "interop")
    assert json.loads(body) == stored | change
