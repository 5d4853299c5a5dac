"""Ridge regression without an intercept."""

import numpy as np

from lowtide.data.series import Floats


def ridge(inputs: Floats, targets: Floats, penalty: float, weights: Floats | None = None) -> Floats:
    """The coefficients that map `inputs` [row, input] to `targets`, which are [row] or [row, output].

    The penalty is relative to each input's own mean square. `weights` has one value per row; None weighs all alike.
    """
    weighted = inputs if weights is None else inputs * weights[:, None].astype(inputs.dtype)
    gram = (weighted.T @ inputs).astype(np.float64)
    gram[np.diag_indices_from(gram)] = np.diag(gram) * (1 + penalty) + 1e-6 * len(inputs) + 1e-9
    return np.linalg.solve(gram, weighted.T @ targets).astype(np.float32)
