"""A network that weighs the hints about a missing value."""

import torch
from torch import Tensor, nn

from lowtide_imputation.mini.features import FACTS, HINTS


class ImputerNetwork(nn.Module):
    """Its answer is a weighted sum of the hints, so it cannot invent a departure that nothing suggests."""

    def __init__(self, width: int = 160, depth: int = 3) -> None:
        super().__init__()
        self.embed = nn.Linear(HINTS + FACTS, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))
            for _ in range(depth)
        )
        self.head = nn.Linear(width, HINTS)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, hints: Tensor, facts: Tensor) -> Tensor:
        """From [row, HINTS] and [row, FACTS], each row's correction to its baseline, in units of its scale."""
        squashed = hints.sign() * hints.abs().log1p()
        state = self.embed(torch.cat([squashed, facts], 1))
        for block in self.blocks:
            state = state + block(state)
        correction: Tensor = (self.head(state).float() * hints).sum(1) * 0.1
        return correction
