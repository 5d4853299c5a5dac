import asyncio

from lowtide_gateway.forecasting.room import each_of
from lowtide_gateway.forecasting.waves import Waves


async def settle():
    for _ in range(10):
        await asyncio.sleep(0)


def test_a_wave_starts_once_the_one_before_has_been_sent_to_one_rpc():
    async def scenario():
        waves, started, done = Waves(2, patience=3600), [], asyncio.Event()

        async def work(position):
            started.append(position)
            await done.wait()
            return -position

        results = asyncio.create_task(each_of(7, work, 5, waves))
        for rpc, expected in ("find", 2), ("predict", 2), ("find", 4), ("predict", 4), ("find", 4), ("find", 5):
            waves.count_task(rpc)
            await settle()
            assert started == list(range(expected))
        done.set()
        assert await results == [0, -1, -2, -3, -4, -5, -6]

    asyncio.run(scenario())


def test_waves_for_which_no_work_is_left_are_not_waited_for():
    async def refused(position):
        return position

    assert asyncio.run(asyncio.wait_for(each_of(9, refused, 9, Waves(2, patience=3600)), 10)) == list(range(9))


def test_series_that_stall_before_they_send_anything_hold_no_others_back_for_good():
    async def scenario():
        everybody = asyncio.Barrier(6)
        return await each_of(6, lambda _: everybody.wait(), 6, Waves(2, patience=0.001))

    assert sorted(asyncio.run(scenario())) == list(range(6))
