"""Lets the calls of a crowd wait for each other."""

import asyncio

_LONGEST_WAIT_SECONDS = 0.005


class Gathering:
    """Lets calls go on in groups, of as many items as have lately come together and `most` at most.

    gRPC hands calls over one by one, however many wait inside it, so a free worker would run each alone and pay a
    batch's fixed cost for it. Groups grow only while calls overlap, so a lone caller does not wait. One that does not
    fill leaves after a few milliseconds, and the next is no larger.
    """

    def __init__(self, most: int) -> None:
        self._most = most
        self._expected = 1
        self._items = 0
        self._waiting: list[asyncio.Future[None]] = []
        self._timer: asyncio.TimerHandle | None = None

    async def join(self, items: int, *, overlapping: bool) -> None:
        """Return together with the rest of the group. `overlapping` says that an earlier one is still at work."""
        if overlapping:
            self._expected = min(self._most, self._expected + 1)
        self._items += items
        if self._items >= self._expected:
            has_company = bool(self._waiting)
            self._release()
            if has_company:
                await asyncio.sleep(0)  # Behind those that came first.
            return
        loop = asyncio.get_running_loop()
        released = loop.create_future()
        self._waiting.append(released)
        self._timer = self._timer or loop.call_later(_LONGEST_WAIT_SECONDS, self._give_up)
        await released

    def _give_up(self) -> None:
        self._expected = max(1, self._items)
        self._release()

    def _release(self) -> None:
        if self._timer:
            self._timer.cancel()
        for released in self._waiting:
            if not released.done():
                released.set_result(None)
        self._items = 0
        self._waiting = []
        self._timer = None
