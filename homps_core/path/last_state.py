"""The whole hierarchy Ψ at the end of a trajectory, in the form that its engine holds it in."""

from typing import NamedTuple

import numpy as np

from homps_core.path.equation import Row
from homps_core.path.reduction import Frame


class MatrixProduct(NamedTuple):
    """The paper's Eq. 13. A mode's tensor has only as many levels as the trajectory needed."""

    tensors: list[np.ndarray]  # each with the legs (left, level, right)
    labels: list[tuple]  # of each tensor: ("site", j), or ("mode", bath, k)

    def schmidt_values(self) -> list[np.ndarray]:
        """Of the normalised Ψ, at each bond."""
        tensors = list(self.tensors)
        for i in range(len(tensors) - 1, 0, -1):  # make all tensors but the first right-canonical
            left, n, right = tensors[i].shape
            q, r = np.linalg.qr(tensors[i].reshape(left, n * right).T)
            tensors[i], tensors[i - 1] = q.T.reshape(-1, n, right), tensors[i - 1] @ r.T
        found, centre = [], tensors[0]
        for following in tensors[1:]:
            _, values, rows = np.linalg.svd(centre.reshape(-1, centre.shape[2]), full_matrices=False)
            found.append(values / np.linalg.norm(values))
            centre = np.tensordot(values[:, None] * rows, following, 1)
        return found

    def at_rest(self, frame: Frame, time: float, factor: float) -> "MatrixProduct":
        """Out of the rotating frame, and multiplied by a factor."""
        tensors = [
            tensor * np.exp(-1j * time * frame.levels[label[1]])[:, None] if label[0] == "site" else tensor
            for tensor, label in zip(self.tensors, self.labels, strict=True)
        ]
        return self._replace(tensors=[factor * tensors[0], *tensors[1:]])


class Members(NamedTuple):
    """The members of the direct hierarchy that have weight, with ψ⁰ first."""

    amplitudes: np.ndarray  # (member, state)
    quanta: np.ndarray  # (member, mode)
    basis: np.ndarray  # (state, site): the level of each site
    labels: list[tuple]  # of each mode: ("mode", bath, k)

    def at_rest(self, frame: Frame, time: float, factor: float) -> "Members":
        return self._replace(amplitudes=factor * self.amplitudes * np.exp(-1j * time * frame.energies(self.basis)))


def labels(row: Row) -> list[tuple]:
    """What stands at each place of the row."""
    found: dict[int, tuple] = {place: ("site", j) for j, place in enumerate(row.sites)}
    found |= {place: ("mode", j, k) for j, modes in enumerate(row.modes) for k, place in enumerate(modes)}
    return [found[place] for place in range(len(row.dims))]
