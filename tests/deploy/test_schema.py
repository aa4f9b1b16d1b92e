"""What can be said of the chart without Helm."""

import yaml

from nf import __version__
from tests.deploy import schema
from tests.deploy.files import CHART


def test_the_chart_has_the_programs_version_and_settings():
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == __version__
    assert schema.FILE.read_text() == schema.current(), "run: make docs"
