"""The bookkeeping of the Taylor series in `homps.evolve`."""

import numpy as np

from homps_core.jit import inlined
from homps_core.local import Work
from homps_core.tensors import abs2

MAX_ORDER = 40  # a series that needs more terms is quicker in two halves
MAX_GROWTH = 1e3  # of a term's squared norm; larger terms would cancel and lose digits
MAX_PIECES = 256  # a step that must be cut finer than this belongs to a diverging trajectory


@inlined
def add_term(work: Work, mean: complex, factor: float) -> float:
    """Turn work.image = G term into the next term of exp(h (G − mean)), and add it. Returns its squared norm."""
    size = 0.0
    for i in range(work.term.size):
        z = work.image.flat[i] - mean * work.term.flat[i]
        z = complex(factor * z.real, factor * z.imag)
        work.term.flat[i] = z
        work.total.flat[i] += z
        size += abs2(z)
    return size


@inlined
def accept(work: Work, factor: complex, tensor: np.ndarray) -> None:
    """tensor = factor × the sum of the series."""
    for i in range(tensor.size):
        tensor.flat[i] = factor * work.total.flat[i]
