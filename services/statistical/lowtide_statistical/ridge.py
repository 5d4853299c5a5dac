"""Ridge regression without an intercept."""

import numpy as np

from lowtide.data.series import Floats


def ridge(inputs: Floats, targets: Floats, penalty: float, weights: Floats | None = None) -> Floats:
    """The coefficients that map `inputs` [row, input] to `targets`, which are [row] or [row, output].

    The penalty is relative to each input's own mean square. `weights` has one value per row; None weighs all alike.
    """
    rows = len(inputs)
    if weights is not None:
        # With the root on both sides, the product below is symmetric, which halves its cost.
        roots = np.sqrt(weights).astype(inputs.dtype)
        inputs, targets, rows = inputs * roots[:, None], (targets.T * roots).T, int(np.count_nonzero(weights))
    gram = (inputs.T @ inputs).astype(np.float64)
    np.fill_diagonal(gram, gram.diagonal() * (1 + penalty) + 1e-6 * rows + 1e-9)
    return np.linalg.solve(gram, inputs.T @ targets).astype(np.float32)
