import asyncio

from lowtide_gateway.forecasting.stragglers import Stragglers


def test_those_ahead_go_on_together_when_the_last_straggler_arrives():
    async def scene():
        stragglers = Stragglers(patience=3600, enough=9)
        await stragglers.wait()
        with stragglers.one_more():
            with stragglers.one_more():
                leaving, *ahead = (asyncio.create_task(stragglers.wait()) for _ in range(3))
                await asyncio.sleep(0)
            leaving.cancel()
            done, _ = await asyncio.wait(ahead, timeout=0.01)
            assert not done
        await asyncio.gather(*ahead)

    asyncio.run(asyncio.wait_for(scene(), 60))


def test_a_full_batch_waits_for_nobody():
    async def scene():
        stragglers = Stragglers(patience=3600, enough=3)
        with stragglers.one_more():
            await asyncio.gather(*(stragglers.wait() for _ in range(6)))

    asyncio.run(asyncio.wait_for(scene(), 60))


def test_a_straggler_that_hangs_holds_nobody_for_good():
    async def scene():
        stragglers = Stragglers(patience=0.01, enough=9)
        with stragglers.one_more():
            await stragglers.wait()
            await stragglers.wait()

    asyncio.run(asyncio.wait_for(scene(), 60))
