"""What the user is told on stderr while work goes on: notes, credits and progress."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

import click
from tqdm import tqdm

from lowtide.errors import printable


class Bar(tqdm):  # type: ignore[type-arg]
    """A bar that leaves the program alone. tqdm's own starts a thread, and fixes multiprocessing's start method."""

    monitor_interval = 0


Bar.set_lock(threading.RLock())


def tell(message: str) -> None:
    """Print one line to stderr, with unprintable characters made harmless."""
    with suppress(OSError):  # A log on a full disk must not stop the work.
        click.echo(printable(message), err=True)


def tell_notes(notes: Iterable[str], grid: str | None = None) -> None:
    """Print each as a note, which names the grid if it is about one."""
    for note in notes:
        tell(f"note: {note}" if grid is None else f"note: {grid}: {note}")


def give_credit(lines: Iterable[str]) -> None:
    """Print, as one line, what the providers of newly fetched data ask to have shown."""
    if distinct := dict.fromkeys(lines):
        tell(f"credit: {'. '.join(distinct)}")


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """A bar on stderr, and a function that takes the share done, from 0 to 1.

    The bar appears only once there is progress to show, so that an early error stays one line.
    """
    shape = "{desc} {bar} {percentage:3.0f}% [{elapsed}<{remaining}]"
    with Bar(total=1.0, desc=label, bar_format=shape, delay=0.3, mininterval=0.3, miniters=0, smoothing=0) as bar:

        def advance(done: float) -> None:
            bar.update(max(0.0, min(1.0, done) - bar.n))

        yield advance
