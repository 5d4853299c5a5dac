"""`run`, `record`, and handing a start to another scheduler."""

import json
import os
import shlex
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import psutil
import pytest

from tests.support.hosting import LOWTIDE, eventually, free_port, hosted
from tests.support.tables import day, plain

NIGHTLY = ["--duration", "2h", "--within", "24h"]
AT_ONCE = ["--duration", "1h", "--within", "1h"]


@pytest.fixture
def served(clock, monkeypatch):
    clock.set(day(10).timestamp())
    monkeypatch.setenv("LOWTIDE_MODEL", "ewma")
    with hosted(db="store.db", model="ewma") as cluster:
        cluster.client.push(pd.concat([plain(10), plain(10, "B", level=100)]))
        yield cluster


@contextmanager
def running(*arguments, **options):
    options = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | options
    with subprocess.Popen([*LOWTIDE, *arguments], text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def python(script):
    return ["--", sys.executable, "-c", script]


@pytest.mark.parametrize("remote", [False, True])
def test_run_waits_for_the_best_grid_and_slot_returns_the_exit_code_and_records_the_run(served, clock, remote):
    where = ["--gateway", served.address()] if remote else ["--db", "store.db"]
    script = (
        "import os, sys;"
        "own = [value for name, value in os.environ.items() if name.endswith(('_GRID', 'LOWTIDE_CONTEXT'))];"
        "print(input(), sys.argv[1:], own); sys.exit(7)"
    )
    with running("run", *NIGHTLY, *where, "A", "B", *python(script), "--x", "--", "$HOME; ls") as process:
        assert "waiting to run on B, 2023-01-12 1" in process.stderr.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(1)
        clock.advance(21)
        assert process.communicate("typed\n", 60)[0] == "typed ['--x', '--', '$HOME; ls'] ['B']\n"
    [job] = served.client.jobs()
    assert (process.returncode, job.state, job.run.grid, job.run.exit_code) == (7, "finished", "B", 7)
    assert day(10, 21) <= job.run.start <= job.run.end <= day(10, 21.1)


def test_the_command_is_what_follows_the_dashes_even_if_a_grid_is_named_like_a_program(served):
    served.client.push(plain(10, "test"))
    where = [*AT_ONCE, "--gateway", served.address()]
    for words in (["A", "test", "--", "echo", "ran"], ["A", "echo", "ran"]):
        with running("run", *where, *words) as process:
            assert process.communicate(timeout=60)[0] == "ran\n"
    for words in (
        ["run", *NIGHTLY, "--fallback", "now", "A", "env", "--", "echo", "ran"],
        ["run", *AT_ONCE, "--fallback", "now", "A", "env", "--", "echo", "ran"],
        ["run", *AT_ONCE, "A", "echo", "ran", "--"],
        ["run", *AT_ONCE, "--", "A", "echo", "ran"],
        ["record", "backup", "echo", "--", "ran"],
    ):
        with running(words[0], "--gateway", served.address(), *words[1:]) as process:
            printed, said = process.communicate(timeout=60)
        assert (printed, process.returncode > 0, " --" in said) == ("", True, True)


@pytest.mark.parametrize(("remote", "hours"), [(True, 0.1), (True, 30), (False, 0.1)])
def test_a_job_that_is_cancelled_while_run_is_suspended_does_not_run(served, clock, remote, hours):
    where = ["--gateway", served.address()] if remote else ["--db", "store.db"]
    with running("run", *NIGHTLY, *where, "A", "--", "touch", "ran") as process:
        process.stderr.readline()
        process.send_signal(signal.SIGSTOP)
        [job] = served.client.jobs()
        clock.set(job.schedule.plan.slots[0].start.timestamp() + 3600 * hours)
        assert served.client.cancel_job(job.id).state == "cancelled"
        process.send_signal(signal.SIGCONT)
        assert "was cancelled" in process.communicate(timeout=60)[1]
    assert (process.returncode, Path("ran").exists()) == (1, False)


def test_a_run_that_wakes_past_its_deadline_says_so(served, clock):
    with running("run", *NIGHTLY, "--gateway", served.address(), "A", "--", "echo", "ran") as process:
        process.stderr.readline()
        clock.advance(30)
        printed, said = process.communicate(timeout=60)
    assert (printed, "deadline, 2023-01-13 00:00 UTC, has passed" in said) == ("ran\n", True)


def test_without_screening_no_job_is_stored_until_it_runs_as_the_help_says(served, clock, lowtide):
    assert "--no-screening, no job is stored during the wait" in " ".join(lowtide("run", "--help")[1].split())
    with running("run", *NIGHTLY, "--no-screening", "--gateway", served.address(), "A", "--", "true") as process:
        process.stderr.readline()
        assert served.client.jobs() == []
        clock.advance(22)
        assert process.wait(60) == 0
    assert [job.state for job in served.client.jobs()] == ["finished"]


def test_record_does_not_run_a_cancelled_job(served):
    served.client.cancel_job(served.client.create_job("A", job_id="backup", duration=1, within=24).id)
    with running("record", "backup", "--db", "store.db", "--", "touch", "ran") as process:
        assert "was cancelled" in process.communicate(timeout=60)[1]
    assert (process.returncode, Path("ran").exists()) == (1, False)


def test_cancelling_a_job_whose_time_is_over_says_that_it_did_nothing(served, clock, lowtide):
    served.client.create_job("A", job_id="backup", duration=1, within=24)
    clock.advance(30)
    assert "was not cancelled" in lowtide("jobs", "--cancel", "backup", "--gateway", served.address())[2]


def test_run_reports_a_missing_command_before_waiting(lowtide):
    assert lowtide("run", *NIGHTLY, "A", "--", "no-such-command")[0] == 127


@pytest.mark.parametrize(("number", "code"), [(signal.SIGTERM, -signal.SIGTERM), (signal.SIGINT, 130)])
def test_a_signal_to_a_waiting_run_cancels_its_job(served, number, code):
    with running("run", *NIGHTLY, "--gateway", served.address(), "A", "--", "touch", "ran") as process:
        process.stderr.readline()
        process.send_signal(number)
        assert process.wait(30) == code
    assert ([job.state for job in served.client.jobs()], Path("ran").exists()) == (["cancelled"], False)


def test_no_fallback_overrules_a_cancellation(served):
    arguments = [*NIGHTLY, "--fallback", "now", "--gateway", served.address(), "A", "--", "touch", "ran"]
    with running("run", *arguments) as process:
        process.stderr.readline()
        served.client.cancel_job(served.client.jobs()[0].id)
        assert (process.wait(30), Path("ran").exists()) == (1, False)


def test_signals_reach_the_command_and_its_death_is_passed_back(served):
    script = (
        "import os, signal, time; signal.signal(signal.SIGUSR1, lambda *_: os.write(1, b'usr1\\n'));"
        "print(os.getpid(), flush=True); time.sleep(60)"
    )
    arguments = ["run", *AT_ONCE, "--gateway", served.address(), "A", *python(script)]
    with running(*arguments) as process:
        process.stdout.readline()
        eventually(lambda: served.client.jobs()[0].run)
        process.send_signal(signal.SIGUSR1)
        assert process.stdout.readline() == "usr1\n"
        process.terminate()
        assert process.wait(30) == -signal.SIGTERM
    assert served.client.jobs()[0].run.exit_code == 143
    with running(*arguments) as process:
        command = psutil.Process(int(process.stdout.readline()))
        process.kill()
        eventually(lambda: not command.is_running() or command.status() == psutil.STATUS_ZOMBIE, 10)


def test_a_signal_to_the_whole_group_reaches_the_command_once(served):
    script = (
        "import os, signal, sys; signal.signal(signal.SIGTERM, lambda *_: os.write(1, b'term\\n'));"
        "print(flush=True); input()"
    )
    with running("run", *AT_ONCE, "--gateway", served.address(), "A", *python(script), process_group=0) as process:
        process.stdout.readline()
        eventually(lambda: served.client.jobs()[0].run)
        for send in (os.killpg, os.kill, os.killpg):
            send(process.pid, signal.SIGTERM)
            assert process.stdout.readline() == "term\n"
            time.sleep(0.5)
        process.stdin.write("\n")
        process.stdin.flush()
        assert (process.stdout.read(), process.wait(30)) == ("", 0)


def test_stale_data_is_no_plan_for_a_fallback_and_a_full_log_does_not_stop_it(served, clock):
    clock.advance(30 * 24)
    arguments = ["run", *NIGHTLY, "--fallback", "now", "--gateway", served.address(), "A", "--", "echo", "ran"]
    with Path("/dev/full").open("w") as full, running(*arguments, stderr=full) as process:
        assert (process.stdout.read(), process.wait(30)) == ("ran\n", 0)
    assert served.client.jobs()[0].run.fallback_reason == "the data is stale: it is 30 days old"


def test_a_fallback_on_an_empty_store_is_for_the_missing_grid(cluster):
    with running("run", *NIGHTLY, "--fallback", "now", "--gateway", cluster.address(), "C", "--", "true") as process:
        assert "no grid 'C'" in process.stderr.readline()


def test_without_a_gateway_it_fails_unless_it_may_fall_back_and_the_run_can_be_recorded_later(served, lowtide):
    arguments = ["run", *NIGHTLY, "--power", "2", "--gateway", f"127.0.0.1:{free_port()}", "A"]
    assert lowtide(*arguments, "--", "true")[0] == 1
    with running(*arguments, "--fallback", "now", "--", "sh", "-c", "echo $LOWTIDE_GRID; exit 3") as process:
        printed, said = process.communicate(timeout=60)
    assert (process.returncode, printed, "falling back: running at once" in said) == (3, "A\n", True)
    cure = shlex.split(said.split("`")[-2])
    assert lowtide(*cure[1:-1], served.address())[0] == 0
    [row] = served.client.savings().jobs.to_dict("records")
    assert (row["grid"], row["exit_code"], row["power_kw"]) == ("A", 3, 2)


def test_the_latest_start_keeps_to_the_allowed_hours_and_a_grid_without_data_is_recorded(served, clock):
    job = ["--duration", "2h", "--deadline", "09:00", "--hours", "0-7", "--timezone", "Europe/Berlin"]
    with running("run", *job, "--fallback", "latest", "--gateway", served.address(), "C", "--", "true") as process:
        assert "no grid 'C'" in process.stderr.readline()
        assert "running at 2023-01-12 05:00 CET" in process.stderr.readline()
        clock.set(day(10, 3.9).timestamp())
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(1.5)
        clock.set(day(10, 4).timestamp())
        assert process.wait(30) == 0
    [job] = served.client.jobs()
    assert (job.state, "no grid 'C'" in job.run.fallback_reason) == ("finished", True)


def test_while_it_waits_for_the_latest_start_it_tries_again(served, clock):
    with running("run", *NIGHTLY, "--fallback", "latest", "--gateway", served.address(), "C", "--", "true") as process:
        process.stderr.readline(), process.stderr.readline()
        served.client.push(plain(10, "C"))
        clock.advance(0.1)
        assert "waiting to run on C" in process.stderr.readline()


def test_a_silent_gateway_does_not_hold_a_job_past_its_latest_start(clock):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        gateway = f"127.0.0.1:{silent.getsockname()[1]}"
        arguments = ["run", *NIGHTLY, "--fallback", "latest", "--gateway", gateway, "A", "--", "echo"]
        with running(*arguments) as process, silent.accept()[0]:
            clock.advance(22)
            assert "none was made in time" in process.stderr.readline()
            assert process.stdout.readline() == "\n"


def test_a_run_on_a_file_leaves_no_job_and_a_missing_file_falls_back(served):
    plain(10).to_csv("file.csv", index=False)
    for source in (["file.csv", *AT_ONCE], ["gone.csv", *NIGHTLY, "--fallback", "now"]):
        with running("run", *source, "--gateway", served.address(), "--", "echo", "ran") as process:
            assert process.communicate(timeout=60)[0] == "ran\n"
    assert served.client.jobs() == []


def test_another_scheduler_gets_the_start_and_record_runs_the_command(served, lowtide, clock, monkeypatch):
    monkeypatch.setenv("LOWTIDE_GATEWAY", served.address())
    job = ["schedule", "A", "--duration", "1h", "--within", "24h", "--hours", "14-15", "--timezone", "Asia/Tokyo"]
    assert "2023-01-12 14:00 to 01-12 15:00 Asia/Tokyo" in lowtide(*job)[1]
    assert json.loads(lowtide(*job, "--json")[1])["slots"][0]["start"] == "2023-01-12T05:00:00Z"
    assert lowtide(*job, "--print-start", "systemd-run")[1] == "2023-01-12 05:00:00 UTC\n"
    assert lowtide(*job, "--print-start", "at", "--keep", "--id", "backup")[1] == "05:00 UTC 2023-01-12\n"
    assert int(lowtide("schedule", "A", *AT_ONCE, "--print-start", "unix")[1]) > clock.now() + 5
    with running("record", "backup", "--", "sh", "-c", "exit 4") as process:
        assert process.wait(60) == 4
    assert served.client.job("backup").run.exit_code == 4


def test_slurm_gets_this_machines_clock_or_unix_time_where_that_is_ambiguous(lowtide, clock, monkeypatch):
    clock.set("2024-10-26T22:00Z")
    times = pd.date_range("2024-10-26T22:00Z", periods=9, freq="h")
    pd.DataFrame({"time": times, "forecast": 1}).to_csv("flat.csv", index=False)
    job = ["schedule", "--forecast", "flat.csv", *AT_ONCE, "--print-start", "sbatch", "--start"]
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", "Europe/Berlin")
            time.tzset()
            assert lowtide(*job, "2024-10-27T03:00Z")[1] == "2024-10-27T04:00:00\n"
            assert lowtide(*job, "2024-10-27T01:00Z")[1] == "uts1729990800\n"
    finally:
        time.tzset()


def test_the_command_is_told_its_job_and_region_and_the_job_keeps_its_labels_and_pool(clock, lowtide):
    clock.set(day(10).timestamp())
    with hosted(db="store.db", model="ewma", pools={"rack": {"grid": "DE", "max_running": 1}}) as cluster:
        cluster.client.push(plain(10, "DE"))
        options = ["--pool", "rack", "--label", "team=a", "--gateway", cluster.address()]
        command = ["--", "sh", "-c", "echo $LOWTIDE_GRID $LOWTIDE_REGION $LOWTIDE_JOB_ID"]
        with running("run", "AWS:eu-central-1", *AT_ONCE, *options, *command) as process:
            printed = process.communicate(timeout=60)[0]
        [job] = cluster.client.jobs()
        assert (printed, job.labels, job.pool) == (f"DE eu-central-1 {job.id}\n", {"team": "a"}, "rack")
        assert [lowtide("schedule", "DE", "--keep", *AT_ONCE, *options)[0] for _ in range(2)] == [0, 1]
        assert lowtide("jobs", *options[2:])[1].count("team=a") == 2
