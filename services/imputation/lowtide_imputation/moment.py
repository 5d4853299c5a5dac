"""MOMENT as an imputer. Needs the `tsfm` extra."""

import numpy as np
import torch

from lowtide.data.arrays import in_rows, interpolate, mean_known
from lowtide.data.series import Floats, Ints, Mask
from lowtide.data.times import HOUR
from lowtide.errors import NotReadyError, OverloadedError
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.moment import Moment
from lowtide.modelling.torch_runtime import Placement, load_strictly
from lowtide.settings import DEFAULT_BATCH, Compute
from lowtide_imputation.imputer import Imputer


class MomentImputer(Imputer):
    """MOMENT sees a patch whole or not at all, so one missing step would cost it all of the patch's neighbours.

    Patches that are only partly missing are therefore rebuilt in two passes, every other one at a
    time, while the rest stand in with interpolated values. Each is then shifted to meet its own
    observed steps. A long series goes in overlapping windows, of which the middles are kept.
    """

    def __init__(self, checkpoint: Checkpoint, compute: Compute) -> None:
        self.placement = Placement.of(compute)
        self._batch = compute.max_batch or DEFAULT_BATCH
        self.module = load_strictly(Moment, checkpoint).to(self.placement.device)
        self.spec = checkpoint.describe(Imputer.spec)

    def self_test(self) -> None:
        """Fill one small gap, or raise. Weights can load onto a device that then cannot run them."""
        values = 300 + 50 * np.sin(np.arange(48, dtype=np.float32))
        values[24] = np.nan
        if not np.isfinite(self.fill(values, HOUR)).all():
            raise NotReadyError("its trial imputation is not finite")

    def fill(self, values: Floats, step: int) -> Floats:
        length = self.module.length
        patch = self.module.patch
        patches = in_rows(values, patch)
        rough = interpolate(patches.ravel())
        missing = np.isnan(patches).sum(1)
        missing[0] -= patches.size - len(values)  # The first patch's padding is no gap.
        empty = np.isnan(patches).all(1)
        partial = (missing > 0) & ~empty
        filled = rough.copy()
        for turn in (0, 1):
            due = partial & (np.arange(len(patches)) % 2 == turn)
            wanted = np.repeat((due | empty) if turn == 0 else due, patch)
            rebuilt = self._rebuild(rough, np.repeat(~(due | empty), patch), wanted, length).reshape(-1, patch)
            rebuilt += np.nan_to_num(mean_known(patches - rebuilt, 1))[:, None]
            filled[wanted] = rebuilt.ravel()[wanted]
        return filled[-len(values) :]

    def _rebuild(self, values: Floats, observed: Mask, wanted: Mask, length: int) -> Floats:
        """A copy of `values` in which at least the `wanted` steps are rebuilt, from windows of `length` steps."""
        padding = max(0, length - len(values))
        present = np.arange(len(values) + padding) >= padding
        left = (padding, 0)
        values = np.pad(values, left)
        observed = np.pad(observed, left)
        wanted = np.pad(wanted, left)
        middle = length if len(values) == length else length // 2
        firsts = np.array(
            [first for first in range(0, len(values), middle) if wanted[first : first + middle].any()], int
        )
        starts = (firsts - length // 4).clip(0, len(values) - length)
        rebuilt = values.copy()
        for batch in range(0, len(firsts), self._batch):
            positions = starts[batch : batch + self._batch, None] + np.arange(length)
            windows = self._run([values, present, observed], positions)
            for window, covered, first in zip(windows, positions, firsts[batch:], strict=False):
                if observed[covered].any():  # Deep inside a long outage it has nothing to go by.
                    rebuilt[first : first + middle] = window[first - covered[0] :][:middle]
        return rebuilt[padding:]

    def _run(self, inputs: list[Floats | Mask], positions: Ints) -> list[Floats]:
        """The windows at `positions` [window, step], rebuilt. If they do not fit in memory, half at a time."""
        try:
            with torch.inference_mode(), self.placement.running():
                tensors = (torch.tensor(part[positions], device=self.placement.device) for part in inputs)
                return list(self.module(*tensors).cpu().numpy())
        except OverloadedError:
            if len(positions) == 1:
                raise
        return [window for half in np.array_split(positions, 2) for window in self._run(inputs, half)]
