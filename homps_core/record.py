"""What a trajectory remembers, and what it leaves behind."""

from typing import NamedTuple

import numpy as np

# The entries of a log: operations, the largest weight on a top level, and the largest norm that max_bond cut.
WORK, TOP_LEVEL, REFUSED = range(3)


class Memory(NamedTuple):
    means: np.ndarray  # each ⟨L⟩ and then the rate of loss; empty for the linear equation
    history: np.ndarray  # ⟨L⟩ as (bath, [now, one step ago, two steps ago])
    modes: np.ndarray  # the m_k
    weight: np.ndarray  # one number: what the trajectory counts for in the average


class Record(NamedTuple):
    values: np.ndarray  # (output time, operator): each bath's L, the rate of loss, then the observables
    bonds: np.ndarray  # (output time, bond)
    log: np.ndarray
    most_work: float  # the trajectory ends early once it has spent this many operations
