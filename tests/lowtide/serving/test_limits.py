import asyncio
import threading
import time

import pytest

from lowtide import OverloadedError
from lowtide.serving.limits import Quota, WeightedSemaphore
from lowtide.serving.workers import raise_if_cancelled, run_in_worker


def test_a_quota_refuses_the_excess_and_gets_its_places_back():
    quota = Quota("tsfm", 3, "series")
    with quota.hold(2), pytest.raises(OverloadedError, match="tsfm is at its limit of 3 series"), quota.hold(2):
        pass
    with quota.hold(3):
        assert quota.used == 3


def test_work_on_a_thread_ends_when_its_caller_leaves():
    began, ended = threading.Event(), threading.Event()

    def endless():
        began.set()
        try:
            for _ in range(3000):
                raise_if_cancelled()
                time.sleep(0.01)
        finally:
            ended.set()

    async def scenario():
        work = asyncio.ensure_future(run_in_worker(endless))
        await asyncio.to_thread(began.wait)
        work.cancel()
        return await asyncio.to_thread(ended.wait, 15)

    assert asyncio.run(scenario())


@pytest.mark.parametrize("leaves_after", range(4))
def test_a_semaphore_is_shared_by_weight_and_none_is_lost_to_a_caller_who_leaves(leaves_after):
    semaphore, inside, most = WeightedSemaphore(4), [], []

    async def stay(weight):
        async with semaphore.hold(weight):
            inside.append(weight)
            most.append(sum(inside))
            try:
                await asyncio.sleep(0)
            finally:
                inside.remove(weight)

    async def scenario():
        tasks = [asyncio.ensure_future(stay(weight)) for weight in (2, 1, 2, 2, 1)]
        for _ in range(leaves_after):
            await asyncio.sleep(0)
        tasks[2].cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        async with semaphore.hold(2), semaphore.hold(2):
            pass

    asyncio.run(asyncio.wait_for(scenario(), 20))
    assert max(most) <= 4
