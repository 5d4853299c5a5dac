import asyncio
import subprocess
import sys
import threading

import pytest

from lowtide import InvalidInputError, LowtideError, OverloadedError
from lowtide.serving.model_queue import ModelQueue
from lowtide.serving.usage import Meter


class Model:
    """Doubles numbers, once it is let through."""

    def __init__(self, fits=99):
        self.batches, self.entered, self.go, self._fits = [], threading.Event(), threading.Event(), fits

    def __call__(self, key, items):
        self.entered.set()
        self.go.wait(10)
        self.batches.append(items)
        if len(items) > self._fits:
            raise MemoryError
        if None in items:
            raise InvalidInputError("no number")
        return [2 * item for item in items]


async def behind_a_busy_worker(model, *requests, max_queued=99, key=lambda _: "k", **options):
    queue = ModelQueue("test", model, workers=1, max_batch=4, max_queued=max_queued, meter=Meter(), **options)

    async def ask(items):
        return [result for result, _ in await queue.submit([(key(item), item) for item in items])]

    calls = [asyncio.create_task(ask([0]))]
    await asyncio.sleep(0)
    assert await asyncio.to_thread(model.entered.wait, 10), "a lone request must not wait for company"
    calls += [asyncio.create_task(ask(items)) for items in requests]
    for _ in range(2):  # One turn to submit, and one for each key to line up for the worker.
        await asyncio.sleep(0)
    return calls, ask


async def finish(model, calls):
    model.go.set()
    return (await asyncio.gather(*calls, return_exceptions=True))[1:]


def run(model, *requests, **options):
    async def scenario():
        return await finish(model, (await behind_a_busy_worker(model, *requests, **options))[0])

    return asyncio.run(scenario())


def test_what_queues_meanwhile_runs_together():
    model = Model()
    assert run(model, [1], [2, 3], [4, 5]) == [[2], [4, 6], [8, 10]]
    assert model.batches == [[0], [1, 2, 3, 4], [5]]


def test_a_busy_pool_does_not_hold_up_another():
    slow = Model()

    async def scenario():
        def model(key, items):
            return slow(key, items) if key == "slow" else items

        queue = ModelQueue("test", model, workers=1, max_batch=4, max_queued=9, meter=Meter(), pool_of=str)
        waiting = asyncio.create_task(queue.submit([("slow", 1)]))
        await asyncio.to_thread(slow.entered.wait, 10)
        [(result, _)] = await queue.submit([("quick", 2)])
        assert (result, slow.batches) == (2, [])
        slow.go.set()
        await waiting

    asyncio.run(scenario())


def test_a_hung_model_does_not_keep_the_process_from_ending():
    program = "import time; from lowtide.serving.workers import DaemonPool; DaemonPool(1, '').submit(time.sleep, 999)"
    assert subprocess.run([sys.executable, "-c", program], timeout=60).returncode == 0


def test_keys_take_turns():
    model = Model()
    run(model, [2] * 8, [1, 3], key=lambda item: item % 2)
    assert model.batches[1:] == [[2] * 4, [1, 3], [2] * 4]


def test_a_model_that_runs_alone_yields_after_each_item():
    model = Model()
    run(model, [2, 4], [1, 3], key=lambda item: item % 2, batch_limit_of=lambda item: None if item % 2 else 1)
    assert model.batches[1:] == [[2], [1, 3], [4]]


def test_a_bad_item_fails_alone():
    good, [bad], other = run(Model(), [1], [None], [3])
    assert (good, other) == ([2], [6])
    assert isinstance(bad, InvalidInputError)


@pytest.mark.parametrize("wrong", [lambda items: items[1:], lambda items: items * 2, lambda _: None, sys.exit])
def test_a_model_that_does_not_give_one_result_for_each_item_fails_that_batch_alone(wrong):
    async def scenario():
        def model(key, items):
            return wrong(items) if key == "bad" else items

        queue = ModelQueue("test", model, workers=1, max_batch=4, max_queued=3, meter=Meter())
        async with asyncio.timeout(30):
            return [await queue.submit([(key, item) for item in range(3)]) for key in ("bad", "good")]

    bad, good = asyncio.run(scenario())
    assert [type(result) for result, _ in bad] == [LowtideError] * 3
    assert [result for result, _ in good] == [0, 1, 2]


def test_running_out_of_memory_splits_the_batch():
    assert run(Model(fits=1), [1, 2], [3, 4]) == [[2, 4], [6, 8]]


def test_the_excess_is_refused():
    accepted, refused = run(Model(), [1, 2], [3], max_queued=3)
    assert accepted == [2, 4]
    assert isinstance(refused, OverloadedError)


def test_a_caller_that_leaves_costs_nothing_but_running_work_keeps_its_room():
    async def scenario(model):
        calls, ask = await behind_a_busy_worker(model, [1], [2], max_queued=3)
        calls[0].cancel()
        calls[1].cancel()
        with pytest.raises(OverloadedError):
            await ask([7])
        assert (await finish(model, calls))[1] == [4]
        assert await ask([5, 6, 7]) == [10, 12, 14]
        assert model.batches == [[0], [2], [5, 6, 7]]

    asyncio.run(scenario(Model()))


def test_energy_is_read_from_package_counters_across_a_wrap(tmp_path):
    for zone, name in (("intel-rapl:0", "package-0"), ("intel-rapl:0:0", "core")):
        (tmp_path / zone).mkdir()
        for file, text in (("name", name), ("energy_uj", "9000000"), ("max_energy_range_uj", "10000000")):
            (tmp_path / zone / file).write_text(text)
    with Meter(tmp_path).span() as measured, Meter(tmp_path / "none").span() as unmeasured:
        for counter in tmp_path.glob("*/energy_uj"):
            counter.write_text("2000000")
    assert (measured.joules, unmeasured.joules) == (3.0, None)
