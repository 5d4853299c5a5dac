import asyncio
from functools import partial
from unittest.mock import Mock

import pytest

from lowtide.serving.batching import gathering
from lowtide.serving.batching.gathering import Gathering


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    monkeypatch.setattr(gathering, "_LULL_SECONDS", 3600)
    monkeypatch.setattr(gathering, "_CROWD", 1)


class Crowd:
    """Its calls stay at work until `finish`."""

    def __init__(self, most):
        self.gathering, self.started, self.calls, self.done = Gathering(most), [], [], asyncio.Event()

    async def arrive(self, *names):
        for name in names:

            async def work(name=name):
                self.started.append(name)
                await self.done.wait()

            self.calls.append(asyncio.create_task(self.gathering.run(work)))
            for _ in range(3):
                await asyncio.sleep(0)
        return "".join(self.started)

    async def finish(self):
        self.done.set()
        await asyncio.wait_for(asyncio.gather(*self.calls), 10)
        self.done.clear()


def test_calls_that_never_overlap_do_not_wait():
    async def scenario(crowd):
        for name in "abc":
            assert name in await crowd.arrive(name)
            await crowd.finish()

    asyncio.run(scenario(Crowd(4)))


def test_calls_wait_only_behind_a_crowd(monkeypatch):
    async def scenario(crowd):
        assert await crowd.arrive(*"abcd") == "abc"

    monkeypatch.setattr(gathering, "_CROWD", 3)
    asyncio.run(scenario(Crowd(3)))


def test_calls_that_overlap_start_together_and_in_order():
    async def scenario(crowd):
        assert await crowd.arrive(*"abc") == "a"
        assert await crowd.arrive("d") == "abcd"

    asyncio.run(scenario(Crowd(3)))


def test_a_caller_who_leaves_does_no_work_and_holds_up_nobody():
    async def scenario(crowd):
        await crowd.arrive(*"abc")
        crowd.calls[1].cancel()
        assert await crowd.arrive("d") == "acd"

    asyncio.run(scenario(Crowd(3)))


def test_a_group_waits_for_as_long_as_it_grows(monkeypatch):
    async def scenario(crowd):
        looks = []

        def call_later(_, look, *arguments):
            looks.append(partial(look, *arguments))
            return Mock()

        monkeypatch.setattr(asyncio.get_running_loop(), "call_later", call_later)
        await crowd.arrive(*"abc")
        looks.pop()()
        assert await crowd.arrive("d") == "a"
        looks.pop()()
        looks.pop()()
        await asyncio.sleep(0)
        assert await crowd.arrive() == "abcd"

    asyncio.run(scenario(Crowd(9)))


def test_after_a_crowd_only_one_lone_call_waits(monkeypatch):
    async def scenario(crowd):
        await crowd.arrive(*"abcd")
        await crowd.finish()
        with monkeypatch.context() as briefly:
            briefly.setattr(gathering, "_LULL_SECONDS", 0.001)
            await crowd.arrive("e")
        await crowd.finish()
        assert await crowd.arrive("f") == "abcdef"

    asyncio.run(scenario(Crowd(3)))
