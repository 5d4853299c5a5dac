"""Time and memory per forecast at the published sizes. The weights are RANDOM: this says nothing about accuracy."""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks.common import report
from lowtide.modelling.checkpoints import MINI, Checkpoint
from lowtide.modelling.past import Past
from lowtide.settings import Compute
from lowtide_tsfm.mini.model import BUNDLED, MiniForecaster
from lowtide_tsfm.service import load_family


def _t5(width: int, inner: int, layers: int) -> dict[str, int]:
    return {"d_model": width, "d_ff": inner, "d_kv": 64, "num_heads": width // 64, "num_layers": layers}


_DECODER = {"num_hidden_layers": 12, "num_attention_heads": 12}
_T5_TOKENS = {"n_tokens": 4096, "context_length": 512, "prediction_length": 64, "num_samples": 20}
_CHRONOS_2 = {
    "context_length": 8192,
    "max_output_patches": 64,
    "quantiles": [0.01, *(level / 20 for level in range(1, 20)), 0.99],
}
# Each name's kind, its sizes, and for Chronos its own settings. TimesFM's are the defaults of transformers.
SIZES = {
    "sundial-base": (
        "sundial",
        _DECODER
        | {
            "hidden_size": 768,
            "intermediate_size": 3072,
            "output_token_lens": [720],
            "flow_loss_depth": 3,
            "num_sampling_steps": 50,
        },
        {},
    ),
    "time-moe-50m": (
        "time-moe",
        _DECODER | {"hidden_size": 384, "intermediate_size": 1536, "num_key_value_heads": 12, "num_experts": 8},
        {},
    ),
    "moment-large": (
        "moment",
        {"t5_config": _t5(1024, 2816, 24) | {"feed_forward_proj": "gated-gelu", "vocab_size": 32128}},
        {},
    ),
    "timesfm-2.0": ("timesfm-2.0", {"context_length": 2048}, {}),
    "timesfm-2.5": ("timesfm-2.5", {"context_length": 16384}, {}),
    "chronos-t5-small": ("chronos-t5", _t5(512, 2048, 6), _T5_TOKENS),
    "chronos-bolt-base": ("chronos-bolt", _t5(768, 3072, 12), {"context_length": 2048}),
    "chronos-2": ("chronos-2", _t5(768, 3072, 12), _CHRONOS_2),
}


def _write(name: str, folder: Path) -> None:
    from tests.support.checkpoints import TINY, write_checkpoint

    kind, sizes, settings = SIZES[name]
    write_checkpoint(kind, folder, sizes if kind.startswith("timesfm") else TINY[kind] | sizes, settings)


def _measure(folder: Path, threads: int, batches: tuple[int, ...]) -> dict[str, float]:
    checkpoint = Checkpoint.open(folder)
    model = (
        MiniForecaster(checkpoint)
        if checkpoint.family == MINI
        else load_family(Compute(device="cpu", threads=threads), checkpoint)
    )
    noise = np.random.default_rng(0).normal(0, 9, (32, 720))
    values = (300 + 50 * np.sin(np.arange(720) * np.pi / 12) + noise).astype("f")
    pasts = [Past(own, own, 0, 3600, 0) for own in values]
    row = {"weights_mb": sum(file.stat().st_size for file in folder.iterdir()) / 1e6}
    model.forecast_batch(pasts[:1], 1)
    for size in batches:
        began = time.perf_counter()
        cpu = time.process_time()
        count = 0
        while time.perf_counter() - began < 1:
            count += len(model.forecast_batch(pasts[:size], 96))
        row |= {
            f"ms_{size}": 1000 * (time.perf_counter() - began) / count,
            f"cpu_ms_{size}": 1000 * (time.process_time() - cpu) / count,
        }
        row[f"peak_gb_{size}"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return row


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(SIZES)))
@click.option("--threads", default=2)
@click.option("--batch", "batches", multiple=True, default=(1, 32), type=click.IntRange(1, 32))
def main(names: tuple[str, ...], threads: int, batches: tuple[int, ...]) -> None:
    """720 hours in and 96 out. Each model is measured in a process of its own."""
    rows = {}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        rows[MINI] = fresh.submit(_measure, BUNDLED, threads, batches).result()
        for name in names or SIZES:
            with tempfile.TemporaryDirectory() as scratch:
                fresh.submit(_write, name, Path(scratch, name)).result()
                rows[name] = fresh.submit(_measure, Path(scratch, name), threads, batches).result()
            click.echo(f"{name}: {pd.Series(rows[name]).round(2).to_dict()}", err=True)
    table = pd.DataFrame(rows).T
    report(
        "Per forecast, on random weights",
        table.assign(**{f"cpu_x_mini_{n}": table[f"cpu_ms_{n}"] / table[f"cpu_ms_{n}"][MINI] for n in batches}),
    )


if __name__ == "__main__":
    main()
