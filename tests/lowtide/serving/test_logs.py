import json
import subprocess
import sys

PROGRAM = """
import asyncio, os, sys
from lowtide.serving.calls import Call, current_call
from lowtide.serving.logs import configure_logs, get_logger, log_routine

async def call(name):
    current_call.set(Call(name))
    log_routine(get_logger("calls"), 'two\\nlines', {"code": "OK"}, may_wait=name != "lone")

async def main():
    await asyncio.gather(call("first"), call("second"))
    current_call.set(Call("third"))
    if sys.argv[2] == "both":
        get_logger("calls").info('two\\nlines', extra={"fields": {"code": "OK"}})
    if sys.argv[2] == "lone":
        await call("lone")
    os._exit(0)

configure_logs("tsfm", sys.argv[1])
asyncio.run(main())
"""


def logged(*arguments):
    run = subprocess.run([sys.executable, "-c", PROGRAM, *arguments], capture_output=True, text=True, check=True)
    return [json.loads(line) for line in run.stderr.splitlines()]


def test_routine_lines_are_like_any_other_and_keep_their_own_request_id():
    entries = logged("info", "both")
    assert sorted(entry.pop("request_id") for entry in entries) == ["first", "second", "third"]
    assert all(entry.pop("time").endswith("+00:00") for entry in entries)
    assert entries == [{"level": "info", "service": "tsfm", "message": "two\nlines", "code": "OK"}] * 3


def test_a_line_that_may_not_wait_is_written_at_once():
    assert logged("info", "lone")[-1]["request_id"] == "lone"


def test_routine_lines_need_no_later_line_to_be_written_and_heed_the_level():
    assert len(logged("info", "routine")) == 2
    assert not logged("warning", "routine")
