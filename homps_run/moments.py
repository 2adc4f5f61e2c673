"""Running means and variances, kept apart for each stratum of a mixed initial state."""

from dataclasses import dataclass

import numpy as np


@dataclass(eq=False)
class Moments:
    """All arrays but the first two are (stratum, time, column). Real and imaginary parts are treated one by one."""

    shares: np.ndarray  # the weight of each stratum
    counts: np.ndarray
    means: np.ndarray
    squares: np.ndarray  # the summed squared deviations
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, strata: np.ndarray, shares: np.ndarray) -> "Moments":
        """`values` is (trajectory, time, column), and `strata` says where each trajectory started."""
        values = np.ascontiguousarray(values, complex).view(float)
        arrays = np.zeros((4, len(shares), *values.shape[1:]))
        for stratum in np.unique(strata):
            part = values[strata == stratum]
            mean = part.mean(axis=0)
            arrays[:, stratum] = mean, ((part - mean) ** 2).sum(axis=0), part.min(axis=0), part.max(axis=0)
        return cls(shares, np.bincount(strata, minlength=len(shares)), *arrays.view(complex))

    @classmethod
    def empty(cls, points: int, columns: int, shares: np.ndarray) -> "Moments":
        return cls.of(np.zeros((0, points, columns)), np.zeros(0, int), shares)

    def add(self, new: "Moments") -> None:
        """Pool two samples by their means and squared deviations (Chan, Golub and LeVeque), which loses no digits."""
        for i in np.flatnonzero(new.counts):
            before, share = self.counts[i], new.counts[i] / (self.counts[i] + new.counts[i])
            gap = new.means[i] - self.means[i]
            self.squares[i] += new.squares[i] + (before * share * gap.view(float) ** 2).view(complex)
            self.means[i] += share * gap
            for ours, theirs, pick in ((self.lowest, new.lowest, np.minimum), (self.highest, new.highest, np.maximum)):
                ours[i] = pick(ours[i].view(float), theirs[i].view(float)).view(complex) if before else theirs[i]
        self.counts = self.counts + new.counts

    @property
    def mean(self) -> np.ndarray:
        """As (time, column). NaN while any stratum is empty."""
        return np.tensordot(np.where(self.counts, self.shares, np.nan), self.means, 1)

    @property
    def variance(self) -> np.ndarray:
        """Of the mean: that of the real part, plus i times that of the imaginary part. NaN below two a stratum."""
        pairs = np.where(self.counts > 1, self.counts * (self.counts - 1.0), np.nan)
        return np.tensordot(self.shares**2 / pairs, self.squares.view(float), 1).view(complex)

    @property
    def largest_term(self) -> np.ndarray:
        """The most that one trajectory adds to the variance of the mean, in either part."""
        above, below = (self.highest - self.means).view(float), (self.means - self.lowest).view(float)
        terms = np.maximum(above, below) * (self.shares / np.maximum(self.counts, 1))[:, None, None]
        terms = (terms**2).max(axis=0).view(complex)
        return np.maximum(terms.real, terms.imag)
