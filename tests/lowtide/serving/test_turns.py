import asyncio
import threading
import time

import pytest

from lowtide.serving.calls import Call, current_call
from lowtide.serving.turns import take_turn
from lowtide.serving.workers import raise_if_cancelled, run_in_worker
from lowtide_gateway.forecasting.room import Room


def burn(seconds):
    until = time.thread_time() + seconds
    while time.thread_time() < until:
        pass


def test_a_small_call_and_the_loop_get_their_turns_beside_a_large_call():
    done = []

    async def piece(call):
        current_call.set(Call(call))
        await take_turn()
        burn(0.005)
        done.append(call)

    async def scenario():
        large = asyncio.gather(*(piece("large") for _ in range(60)))
        await asyncio.sleep(0)
        seen_by_the_loop = len(done)
        await piece("small")
        await large
        return seen_by_the_loop

    assert asyncio.run(scenario()) <= 7
    assert done.index("small") <= 10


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
def test_room_is_shared_by_weight_and_none_is_lost_to_a_caller_who_leaves(leaves_after):
    room, inside, most = Room(4), [], []

    async def stay(weight):
        async with room.for_one(weight):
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
        async with room.for_one(2), room.for_one(2):
            pass

    asyncio.run(asyncio.wait_for(scenario(), 20))
    assert max(most) <= 4
