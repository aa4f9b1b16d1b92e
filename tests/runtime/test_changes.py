"""Which changed settings a running replica can apply."""

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nf.config import RELOADABLE, Settings
from nf.runtime.changes import changes, with_values

ON = {"enabled": True, "origin_host": "bsf.test"}
PCFS = {"pcf.test": "127.0.0.1:1"}
URL = "http://127.0.0.1:1"


def settings(**tables):
    return msgspec.convert(tables, Settings)


@st.composite
def any_settings(draw):
    def some(**choices):
        return {key: draw(st.sampled_from(values)) for key, values in choices.items()}

    diameter = some(
        enabled=[True, False],
        mode=["proxy", "redirect"],
        pcfs=[{}, PCFS],
        allow=[[], ["127.0.0.0/8"]],
        timeout=[1, 2],
    )
    fallback = draw(st.sampled_from([[], [URL], [URL, *diameter["pcfs"]]]))
    return settings(
        diameter={**ON, **diameter, "fallback": fallback},
        log=some(level=["info", "debug"], format=["auto", "json"]),
        notifier=some(allow=[[], ["smf"]], timeout=[1, 5]),
    )


@given(any_settings(), any_settings())
def test_each_difference_is_applied_or_waits_and_a_worker_arrives_at_the_same(old, new):
    now, later = changes(old, new)
    assert now.keys() <= RELOADABLE
    mixed = with_values(old, now)
    assert mixed == with_values(old, msgspec.json.decode(msgspec.json.encode(now)))
    assert changes(mixed, new) == ({}, later)
    assert (mixed == new) == (not later)
    assert changes(mixed, old).after_restart == [] or old.diameter.mode == "redirect"


@pytest.mark.parametrize(
    ("old", "new", "waiting"),
    [
        ({**ON, "host": "::", "allow": ["::1"]}, ON, {"host", "allow"}),
        ({**ON, "pcfs": PCFS}, {"origin_host": "bsf.test"}, {"enabled", "pcfs"}),
        (
            ON,
            {**ON, "origin_host": "x.test", "pcfs": {"bsf.test": "127.0.0.1"}},
            {"origin_host", "pcfs"},
        ),
        ({**ON, "mode": "redirect"}, {**ON, "mode": "redirect", "fallback": [URL]}, {"fallback"}),
    ],
    ids=["still exposed", "turned off", "our own name", "redirect begins to translate"],
)
def test_diameter_settings_that_fit_only_the_restarted_replica_wait_for_it(old, new, waiting):
    now, later = changes(settings(diameter=old), settings(diameter=new, log={"level": "debug"}))
    assert now == {"log.level": "debug"}
    assert set(later) == {f"diameter.{key}" for key in waiting}
