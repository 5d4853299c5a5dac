"""What lowtide-mini's forecaster is trained to minimise."""

import torch
from torch import Tensor

from lowtide_tsfm.mini.network import level_and_spread
from lowtide_tsfm.mini.shape import QUANTILE_LEVELS

_NEAR_HOURS = 96
_FAR_WEIGHT = 0.12


def forecast_loss(forecast: Tensor, history: Tensor, truth: Tensor) -> Tensor:
    """Absolute error of the point forecast plus pinball loss of the quantiles, in units of spread.

    `forecast` is what `MiniEnsemble` gave for `history`, and `truth` is [batch, hour] with NaN for gaps. Errors in
    clean hours weigh more, as they do in MAPE and in choosing when to run a job. Hours past the fourth day weigh
    less: there are many of them and little can be known.
    """
    level, spread = level_and_spread(history)
    known = ~torch.isnan(truth)
    truth = torch.where(known, truth, level)
    error = (truth[:, None] - forecast[:, :, : truth.shape[1]]) / spread[:, None]
    near = torch.where(torch.arange(truth.shape[1], device=truth.device) < _NEAR_HOURS, 1.0, _FAR_WEIGHT)
    # A flat history followed by a jump would otherwise drown the rest of the batch.
    jump = ((truth - level).abs() * known).mean(1, keepdim=True) / spread
    weight = known * near / (jump / 3).clamp(min=1)
    cleanness = ((level.abs() + 1e-3) / (truth.abs() + 0.05 * level.abs() + 1e-3)).clamp(max=5) ** 0.9
    levels = torch.tensor(QUANTILE_LEVELS, device=truth.device)[:, None]
    pinball = (error[:, 1:] * (levels - (error[:, 1:] < 0).float())).mean(1)
    return ((error[:, 0].abs() * cleanness + pinball) * weight).sum() / (known * near).sum()
