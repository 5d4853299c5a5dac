import asyncio

import pytest

from lowtide.serving.batching import gathering
from lowtide.serving.batching.gathering import Gathering


@pytest.fixture
def patient(monkeypatch):
    monkeypatch.setattr(gathering, "_LONGEST_WAIT_SECONDS", 3600)


async def arrive(crowd, items=1, *, overlapping=True):
    call = asyncio.create_task(crowd.join(items, overlapping=overlapping))
    for _ in range(3):
        await asyncio.sleep(0)
    return call


@pytest.mark.usefixtures("patient")
def test_calls_that_never_overlap_do_not_wait():
    async def scenario(crowd):
        return [(await arrive(crowd, overlapping=False)).done() for _ in range(5)]

    assert all(asyncio.run(scenario(Gathering(4))))


@pytest.mark.usefixtures("patient")
def test_a_crowd_goes_on_together_and_a_large_call_at_once():
    async def scenario(crowd):
        calls = [await arrive(crowd) for _ in range(3)]
        assert not any(call.done() for call in calls)
        calls.append(await arrive(crowd))
        calls.append(await arrive(crowd, items=4))
        assert all(call.done() for call in calls)

    asyncio.run(scenario(Gathering(4)))


@pytest.mark.usefixtures("patient")
def test_a_caller_who_leaves_holds_up_nobody():
    async def scenario(crowd):
        leaving, staying = await arrive(crowd), await arrive(crowd)
        leaving.cancel()
        await arrive(crowd)
        assert staying.result() is None

    asyncio.run(scenario(Gathering(3)))


def test_after_a_crowd_only_one_lone_call_waits(monkeypatch):
    async def scenario(crowd):
        await asyncio.wait_for(asyncio.gather(*(crowd.join(1, overlapping=True) for _ in range(4))), 10)
        await asyncio.wait_for(crowd.join(1, overlapping=False), 10)
        monkeypatch.setattr(gathering, "_LONGEST_WAIT_SECONDS", 3600)
        assert (await arrive(crowd, overlapping=False)).done()

    asyncio.run(scenario(Gathering(4)))
