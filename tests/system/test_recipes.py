"""The recipes: their manifests are valid, and their commands are Lowtide's. No scheduler is involved."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import click
import pytest
import yaml

from lowtide_cli.main import lowtide

DOCS = Path(__file__).parents[2] / "docs"
SECTIONS = dict(section.split("\n", 1) for section in (DOCS / "scheduling.md").read_text().split("\n### ")[1:])
START = "the start"

# Each stand-in writes down its arguments, a call to a line. Those of the schedulers then run the job at once.
STAND_INS = {
    "lowtide": f'[ "$1" != schedule ] || {{ [ "$HAS_PLAN" ] && echo "{START}"; }}',
    "at": "sh",
    "sbatch": 'shift $(($# - 1)); SLURM_JOB_ID=1 sh -c "$1"',
    "systemd-run": 'while [ "$1" != lowtide ]; do shift; done; "$@"',
}


def code(heading):
    return re.search(r"```\w+\n(.*?)```", SECTIONS[heading], re.S)[1]


def parsed(words):
    """A command line's options as Lowtide reads them. Raises for one that it would refuse."""
    program, name, *arguments = words
    assert program == "lowtide"
    return lowtide.get_command(click.Context(lowtide), name).make_context(name, arguments).params


@pytest.mark.parametrize("heading", ["cron", "systemd timer", "GitHub Actions"])
def test_run_has_real_options_and_a_fallback(heading):
    [line] = re.findall(r"lowtide run .*", code(heading))
    assert parsed(shlex.split(line))["fallback"]


@pytest.mark.parametrize("has_plan", [True, False])
@pytest.mark.parametrize(("heading", "scheduler"), [("at", "at"), ("systemd-run", "systemd-run"), ("Slurm", "sbatch")])
def test_the_job_is_handed_over_and_recorded_with_or_without_a_plan(tmp_path, heading, scheduler, has_plan):
    log = tmp_path / "calls"
    for name, work in STAND_INS.items():
        (tmp_path / name).write_text(f'#!/bin/sh\n(IFS="|"; echo "{name}|$*") >> "$CALLS"\n{work}\n')
        (tmp_path / name).chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.defpath}", "CALLS": str(log), "HAS_PLAN": "yes" * has_plan}
    subprocess.run(["sh", "-euc", code(heading)], env=environment, check=True, timeout=30)
    planning, handover, recording = (line.split("|") for line in log.read_text().splitlines())
    assert parsed(planning)["form"] == handover[0] == scheduler
    assert any(word.endswith(START) for word in handover) == has_plan
    recorded = parsed(recording)
    assert (recorded["command"], recorded["grid"]) == (("nightly",), "DE")
    assert recorded["ready"]


def test_the_workflow_is_valid(tmp_path):
    (workflow := tmp_path / "nightly.yml").write_text(code("GitHub Actions"))
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.github-workflows", workflow]
    assert subprocess.run(command).returncode == 0


def test_keda_asks_for_a_documented_gauge():
    [trigger] = yaml.safe_load(code("KEDA"))["spec"]["triggers"]
    [gauge] = re.findall(r"lowtide_(\w+)", trigger["metadata"]["query"])
    assert f"`{gauge}`" in (DOCS / "operations.md").read_text()
