import asyncio

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lowtide.serving.batching import Batcher


class Echo:
    """Gives each item back, so one that is an exception fails."""

    def __init__(self):
        self.batches, self.running, self.most_running = [], 0, 0

    async def __call__(self, key, items):
        self.batches.append((key, items))
        self.running += 1
        self.most_running = max(self.most_running, self.running)
        await asyncio.sleep(0)
        self.running -= 1
        return items


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.sampled_from("ab"), st.integers(1, 7), st.booleans(), st.booleans()), max_size=30),
    st.integers(1, 3),
)
def test_every_wanted_item_gets_its_own_result_within_the_size_and_the_concurrency(items, concurrency):
    echo = Echo()

    async def scenario():
        batcher = Batcher(echo, max_size=5, concurrency=concurrency)
        wanted = {}
        for number, (key, size, leaves, pauses) in enumerate(items):
            future = batcher.submit(key, number, size)
            if leaves:
                future.cancel()
            else:
                wanted[number] = future
            if pauses:
                await asyncio.sleep(0)
        assert await asyncio.gather(*wanted.values()) == list(wanted)
        assert sorted(number for _, batch in echo.batches for number in batch) == list(wanted)
        for _ in range(4 * len(items)):
            await asyncio.sleep(0)
        assert (batcher.backlog, batcher.is_saturated) == (0, False)

    asyncio.run(scenario())
    assert echo.most_running <= concurrency
    for key, batch in echo.batches:
        assert {items[number][0] for number in batch} == {key}
        assert len(batch) == 1 or sum(items[number][1] for number in batch) <= 5


def test_a_batch_waits_until_it_is_full_or_no_more_are_coming_or_its_time_is_up():
    echo = Echo()

    async def scenario():
        patient = Batcher(echo, max_size=2, max_wait=3600)
        first = patient.submit("k", 1, more_coming=True)
        await asyncio.sleep(0.01)
        assert not echo.batches
        await asyncio.gather(first, patient.submit("k", 2, more_coming=True))
        await asyncio.gather(patient.submit("k", 3, 0.5, more_coming=True), patient.submit("k", 4, 0.5))
        await Batcher(echo, max_size=2, max_wait=0.01).submit("k", 5, more_coming=True)

    asyncio.run(asyncio.wait_for(scenario(), 20))
    assert echo.batches == [("k", [1, 2]), ("k", [3, 4]), ("k", [5])]


def test_an_item_fails_alone_and_a_batch_as_a_whole():
    async def broken(key, items):
        raise OSError

    async def outcomes(run):
        batcher = Batcher(run, max_size=5)
        futures = [batcher.submit("k", item) for item in (1, KeyError(), 3)]
        return [type(outcome) for outcome in await asyncio.gather(*futures, return_exceptions=True)]

    assert asyncio.run(outcomes(Echo())) == [int, KeyError, int]
    assert asyncio.run(outcomes(broken)) == [OSError] * 3


@pytest.mark.parametrize("turns_before", range(4))
def test_closing_leaves_nobody_waiting(turns_before):
    async def scenario():
        batcher = Batcher(lambda *_: asyncio.Event().wait(), max_size=1)
        futures = [batcher.submit("k", item) for item in range(3)]
        for _ in range(turns_before):
            await asyncio.sleep(0)
        batcher.close()
        with pytest.raises(asyncio.CancelledError):
            batcher.submit("k", 3)
        await asyncio.wait(futures, timeout=5)
        return [future.cancelled() for future in futures]

    assert asyncio.run(scenario()) == [True] * 3
