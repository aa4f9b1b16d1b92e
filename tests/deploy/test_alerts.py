import copy
import re
import shutil

import pytest
import yaml

from nf.admin.health.findings import Finding, Kind
from tests.deploy.files import ALERTS, PRODUCTION, ROOT, Release, run
from tests.support.tools import require

CASES = ROOT / "tests/deploy/alert_cases.yaml"
RULES = [rule for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]]


def test_each_alert_fires_when_it_should_and_not_before(tmp_path):
    require("promtool")
    rules = copy.deepcopy(RULES)
    for rule in rules:
        del rule["annotations"]["description"]
    (tmp_path / "rules.yaml").write_text(
        yaml.safe_dump({"groups": [{"name": "nf", "rules": rules}]})
    )
    assert "SUCCESS" in run("promtool", "test", "rules", shutil.copy(CASES, tmp_path))
    cases = yaml.safe_load(CASES.read_text())["tests"]
    checks = [check for case in cases for check in case.get("alert_rule_test", ())]
    fired = {check["alertname"] for check in checks if check.get("exp_alerts")}
    assert fired == {rule["alert"] for rule in RULES}


@pytest.mark.slow
def test_the_charts_copy_of_the_rules_is_valid(tmp_path):
    require("promtool")
    (file := tmp_path / "rules.yaml").write_text(
        yaml.safe_dump(Release(PRODUCTION).get("PrometheusRule")["spec"])
    )
    assert f"{len(RULES)} rules found" in run("promtool", "check", "rules", "--lint-fatal", file)


def test_each_alert_has_a_cause_an_effect_and_a_runbook_entry():
    manual = (ROOT / "docs/monitoring.md").read_text()
    entries = dict(re.findall(r"^### (Nf\w+)\n(.*?)(?=^#|\Z)", manual, re.MULTILINE | re.DOTALL))
    assert list(entries) == [rule["alert"] for rule in RULES]
    for rule in RULES:
        assert entries[rule["alert"]].strip().endswith(".")
        assert re.fullmatch(r"Cause: .+\. Effect: .+\.", rule["annotations"]["description"])
        assert rule["annotations"]["runbook_url"] == f"docs/monitoring.md#{rule['alert'].lower()}"


def test_each_finding_names_an_alert_and_each_alert_on_findings_is_named_by_them():
    rules = {rule["alert"]: rule["expr"] for rule in RULES}
    severities = ("critical", "warning")
    findings = [Finding(kind, severity, "", "", "") for kind in Kind for severity in severities]
    assert {finding.alert for finding in findings} <= rules.keys()
    for alert, expression in rules.items():
        if selected := re.search(r'nf_health_findings.*kind=~?"(.*?)"', expression):
            naming = {finding.kind.label for finding in findings if finding.alert == alert}
            assert set(selected[1].split("|")) == naming
