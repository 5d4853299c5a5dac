from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lowtide import InvalidInputError
from lowtide.data.covariates import Run
from lowtide.data.frames import series_from_table
from lowtide.data.padding import Padding
from lowtide.data.times import DAY, HOUR, MINUTE, YEAR
from lowtide.sdk.files.traces import read_trace
from lowtide.sdk.local.functions import read
from tests.support.oversized import CASES, HEADER, ROW


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_a_small_file_that_stands_for_too_much_is_refused(lowtide, case):
    Path("small.toml").write_text("[limits]\nimport_mb = 64")
    case.write(case.name)
    code, _, error = lowtide("import", case.name, "--config", "small.toml", *case.options)
    assert code
    assert case.cause in error


@pytest.mark.parametrize(
    "command",
    [
        "forecast big.csv",
        "forecast small.csv --covariates big.csv",
        "check big.csv",
        "schedule --forecast big.csv --duration 1 --within 2",
        "run big.csv --duration 1 --within 2 -- true",
    ],
)
def test_each_command_takes_the_limits_of_its_configuration(lowtide, command):
    Path("small.toml").write_text("[limits]\nimport_mb = 1")
    Path("big.csv").write_text(HEADER + ROW * 60_000)
    Path("small.csv").write_text(HEADER + ROW)
    name, *arguments = command.split()
    assert "1 MB once unpacked" in lowtide(name, "--config", "small.toml", *arguments)[2]


@pytest.mark.parametrize(
    ("reader", "name", "text"),
    [(read, "a.csv", HEADER + ROW * 60), (read, "a.json", "[" + "{}," * 10 + "{}]"), (read_trace, "a.swf", "\n" * 9)],
    ids=["csv", "json", "trace"],
)
def test_cells_are_limited(monkeypatch, reader, name, text):
    monkeypatch.setenv("LOWTIDE_LIMITS__READ_STEPS", "100")
    Path(name).write_text(text)
    with pytest.raises(InvalidInputError, match=r"raise limits\.read_steps"):
        reader(Path(name))


def test_the_gaps_of_a_data_frame_are_limited_over_all_its_grids():
    times = pd.to_datetime(["2020-01-01 00:00", "2020-01-01 00:01", "2024-01-01 00:00"])
    table = pd.concat(pd.DataFrame({"grid": n, "time": times, "carbon_intensity": 1}) for n in range(40))
    assert len(series_from_table(table[:6], None)) == 2
    with pytest.raises(InvalidInputError, match="limit on gaps"):
        series_from_table(table, None)


@pytest.mark.parametrize(
    ("grids", "step", "rows", "columns"),
    [(200, HOUR, 4 * 8766 // 2, 11), (200, HOUR, 2 * 336, 1), (40, 15 * MINUTE, 4 * 8766, 20)],
    ids=["half missing", "two fortnights", "hours among quarters"],
)
def test_the_gaps_that_real_tables_have_are_allowed(grids, step, rows, columns):
    padding = Padding()
    for _ in range(grids):
        padding.allow(0, 4 * YEAR, step, rows, columns)


def test_a_covariate_run_is_limited_by_its_hours():
    with pytest.raises(InvalidInputError, match="2,500,000 hours"):
        Run(0, 0, DAY, {"wind": np.zeros(200_000)}).check()
