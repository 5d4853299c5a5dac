"""How soon the dashboard's first view is drawn, with nothing cached: python -m benchmarks.dashboard DATA"""

import tempfile
import time
from pathlib import Path

import click
import pandas as pd

from benchmarks.common import data_argument, report
from tests.support.browsing import Visit, chromium
from tests.support.showcase import showcase

# From the start of the navigation to the end of the first frame that holds the heat map.
_STOPWATCH = """
window.drawn = new Promise((resolve) => {
    const check = () => document.querySelector(".strip")
        ? setTimeout(() => resolve(performance.now()))
        : requestAnimationFrame(check);
    requestAnimationFrame(check);
});
"""
_RESOURCES = "[...performance.getEntriesByType('navigation'), ...performance.getEntriesByType('resource')]"


def first_view(visit: Visit) -> dict[str, float]:
    visit.page.add_init_script(_STOPWATCH)
    tools = visit.page.context.new_cdp_session(visit.page)
    tools.send("Performance.enable", {"timeDomain": "threadTicks"})
    began = time.process_time()
    visit.page.goto(visit.url)
    drawn = visit.page.evaluate("window.drawn")
    own = time.process_time() - began
    metrics = {one["name"]: one["value"] for one in tools.send("Performance.getMetrics")["metrics"]}
    resources = visit.page.evaluate(f"{_RESOURCES}.map((one) => one.toJSON())")
    visit.page.close()
    return {
        "drawn, ms": drawn,
        "RPC, ms": sum(one["duration"] for one in resources if "/api/" in one["name"]),
        # Processor times say more than the clock does on a busy machine.
        "page's CPU, ms": 1000 * metrics["TaskDuration"],
        "gateway's CPU, ms": 1000 * own,
        "RPCs": len(visit.calls),
        "files": len(visit.requests) - len(visit.calls),
        "kB": sum(one["transferSize"] for one in resources) / 1000,
    }


@click.command()
@data_argument
@click.option("--grids", "counts", type=click.Choice([1, 13, 214]), multiple=True, default=[1, 13, 214])
@click.option("--repeats", default=9)
def main(data: Path, counts: list[int], repeats: int) -> None:
    rows = {}
    for count in counts:
        with (
            tempfile.TemporaryDirectory() as folder,
            showcase(data, count, f"{folder}/db") as cluster,
            chromium() as browser,
        ):
            runs = pd.DataFrame([first_view(Visit(browser, cluster.url)) for _ in range(repeats)])
        rows[count] = {**runs.median(), "slowest, ms": runs["drawn, ms"].max()}
    report(f"The first view, median of {repeats}", pd.DataFrame(rows).T.rename_axis("grids"), decimals=0)


if __name__ == "__main__":
    main()
