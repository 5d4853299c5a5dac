"""The Prometheus rules: valid, firing when they should, and about metrics that exist."""

import re
import subprocess
from pathlib import Path

import pandas as pd
import pytest
import requests
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support.hosting import eventually, hosted
from tests.support.programs import program
from tests.support.tables import plain

FILE = Path(__file__).parents[2] / "deploy/prometheus/alerts.yaml"
RULES = {rule["alert"]: rule for group in yaml.safe_load(FILE.read_text())["groups"] for rule in group["rules"]}
# The metric and its label; a sound value and a bad one; for how many minutes it may be bad unreported.
CASES = {
    "LowtideDataStale": ("lowtide_grid_data_age_seconds", "grid", 47 * 3600, 49 * 3600, 30),
    "LowtideForecastStale": ("lowtide_grid_forecast_age_seconds", "grid", 2 * 3600, 4 * 3600, 30),
    "LowtideRefreshFailing": ("lowtide_grid_refresh_failed", "grid", 0, 1, 90),
    "LowtideWritesFailing": ("lowtide_store_writes_failing", "store", 0, 1, 5),
    "LowtideStoreDown": ("lowtide_store_up", None, 1, 0, 2),
    "LowtideCoverageLow": ("lowtide_grid_coverage_percent", "grid", 85, 75, 360),
}


def promtool(*arguments):
    done = subprocess.run([program("promtool"), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_rules_are_valid():
    promtool("check", "rules", FILE)


@pytest.mark.parametrize("alert", RULES)
def test_a_lasting_fault_fires_once_for_all_replicas_and_ends(alert, tmp_path):
    metric, label, sound, bad, patience = CASES[alert]
    course = f"{sound}x9 {bad}x{patience + 5} {sound}x10"  # A sample a minute. It turns bad at the tenth.
    inputs = [
        {"series": f'{metric}{{instance="{replica}",{label or "job"}="{subject}"}}', "values": values}
        for replica in "ab"
        for subject, values in {"ill": course, "well": f"{sound}x{patience + 30}"}.items()
    ]
    rule = RULES[alert]
    fired = {
        "exp_labels": rule["labels"] | ({label: "ill"} if label else {}),
        "exp_annotations": {
            k: text.replace(f"{{{{ $labels.{label} }}}}", "ill") for k, text in rule["annotations"].items()
        },
    }
    expected = {9 + patience: [], 10 + patience: [fired], 17 + patience: []}
    checks = [{"alertname": alert, "eval_time": f"{at}m", "exp_alerts": alerts} for at, alerts in expected.items()]
    test = {"interval": "1m", "input_series": inputs, "alert_rule_test": checks}
    (tmp_path / "test.yaml").write_text(yaml.safe_dump({"rule_files": [str(FILE)], "tests": [test]}))
    promtool("test", "rules", tmp_path / "test.yaml")


def test_a_gateway_reports_the_metrics_that_the_rules_name(tmp_path):
    with hosted(db=str(tmp_path / "db"), http_port=0, model="persistence", refresh={"enabled": True}) as cluster:
        cluster.client.push(plain(3, start=pd.Timestamp.now("UTC").floor("h") - pd.Timedelta(days=3)))
        eventually(lambda: cluster.client.grids()["forecast_issue_time"].notna().all())
        text = requests.get(f"{cluster.url}/metrics").text
    families = {family.name: family for family in text_string_to_metric_families(text)}
    for rule in RULES.values():
        [name] = re.findall(r"lowtide_\w+", rule["expr"])
        grouped_by = set(re.findall(r"by \((\w+)\)", rule["expr"]))
        assert all(grouped_by <= sample.labels.keys() for sample in families[name].samples)
