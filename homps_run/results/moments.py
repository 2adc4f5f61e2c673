"""Running means and variances of arrays, stratum by stratum."""

from dataclasses import dataclass

import numpy as np


@dataclass(eq=False)
class Moments:
    """All arrays but the first two are (stratum, row, column). Real and imaginary parts are treated one by one."""

    shares: np.ndarray  # the weight of each stratum
    counts: np.ndarray
    means: np.ndarray
    squares: np.ndarray  # the summed squared deviations
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def empty(cls, rows: int, columns: int, shares: np.ndarray) -> "Moments":
        return cls(shares, np.zeros(len(shares), int), *np.zeros((4, len(shares), rows, columns), complex))

    def take(self, values: np.ndarray, strata: np.ndarray) -> None:
        """`values` is (trajectory, row, column), and `strata` says where each trajectory started."""
        for stratum in np.unique(strata):
            part = np.ascontiguousarray(values[strata == stratum], complex).view(float)  # which is a copy
            mean, lowest, highest = part.mean(axis=0), part.min(axis=0), part.max(axis=0)
            part -= mean
            self._pool(stratum, len(part), mean, np.einsum("ntc,ntc->tc", part, part), lowest, highest)

    def add(self, new: "Moments") -> None:
        for stratum in np.flatnonzero(new.counts).tolist():
            self._pool(stratum, new.counts[stratum], *new.parts(stratum))

    def parts(self, stratum: int) -> list[np.ndarray]:
        """Views of one stratum's arrays, with the real and the imaginary parts side by side."""
        return [array[stratum].view(float) for array in (self.means, self.squares, self.lowest, self.highest)]

    def _pool(self, stratum: int, count: int, *new: np.ndarray) -> None:
        """Pool two samples by their means and squared deviations (Chan, Golub and LeVeque), which loses no digits."""
        mean, squares, lowest, highest = self.parts(stratum)
        new_mean, new_squares, new_lowest, new_highest = new
        before = self.counts[stratum]
        self.counts[stratum] += count
        share, gap = count / self.counts[stratum], new_mean - mean
        mean += share * gap
        squares += new_squares + before * share * gap**2
        np.minimum(lowest if before else new_lowest, new_lowest, out=lowest)
        np.maximum(highest if before else new_highest, new_highest, out=highest)

    @property
    def mean(self) -> np.ndarray:
        """As (row, column). An empty stratum is taken to be like the others together. NaN if all are empty."""
        present = np.where(self.counts, self.shares, 0)
        return np.tensordot(present / (present.sum() or np.nan), self.means, 1)

    @property
    def variance(self) -> np.ndarray:
        """Of the mean: that of the real part, plus i times that of the imaginary part. NaN below two trajectories.

        A stratum with fewer than two is taken to scatter as much as all trajectories together.
        """
        counts, squares = self.counts, self.squares.view(float)
        weights = self.shares / (self.shares[counts > 0].sum() or np.nan)
        variance = np.tensordot(weights**2 / np.where(counts > 1, counts * (counts - 1.0), np.inf), squares, 1)
        if counts.min() < 2:
            between = np.tensordot(counts, (self.means - self.mean).view(float) ** 2, 1)
            scatter = (squares.sum(axis=0) + between) / (counts.sum() - 1 if counts.sum() > 1 else np.nan)
            variance += np.sum(weights[counts < 2] ** 2) * scatter
        return variance.view(complex)

    @property
    def largest_term(self) -> np.ndarray:
        """The most that one trajectory adds to the variance of the mean, in either part."""
        above, below = (self.highest - self.means).view(float), (self.means - self.lowest).view(float)
        terms = np.maximum(above, below) * (self.shares / np.maximum(self.counts, 1))[:, None, None]
        terms = (terms**2).max(axis=0).view(complex)
        return np.maximum(terms.real, terms.imag)


def roots(variances: np.ndarray) -> np.ndarray:
    """Standard errors. A complex one holds those of the real and the imaginary part."""
    return np.sqrt(np.ascontiguousarray(variances).view(float)).view(complex)
