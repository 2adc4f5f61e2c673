"""Gaussian noise, as its average over each time step, and the schemes that share a bath between noise and hierarchy.

The noise is drawn from the exact spectrum. That becomes sharp lines on bins that depend on the window alone, and each
line takes one complex normal, in order of frequency. A smaller dt adds fast lines to the same path and changes none
of the others.
"""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse, special

from homps_core.baths import spectral_density
from homps_core.baths.spectral_density import Spectrum, polarization

BIN_WIDTH = 8.0  # The spectrum is cut into bins of this width, in units of 1/t_max.
LINES_PER_BIN = 6  # So many lines reproduce a bin's part of α(t) on the window to 2e-5.
REACH = 4  # grid points on each side that a line is spread over; 4 makes the sum good to 1e-7

SLOW_PART = 0.1  # of λ; see `share_for`
STRONG = 5  # the λ/γ from which mixed noise pays; near 2 it loses
SHARES = (0.1, 0.4)  # Less standard noise hardly localises, and more only deepens the hierarchy.

Lines = tuple[np.ndarray, np.ndarray, np.ndarray]  # the ω, u and v of a `Process`


class Scheme(NamedTuple):
    """`lines` takes frequencies ω with the amplitudes √(S(n + 1)/π) and √(Sn/π), where n is the thermal occupation.

    It gives the process for ξ = Z* as "density", and any for y* as "thermal", with which H gains y*L + yL†.
    """

    lines: Callable[[np.ndarray, np.ndarray, np.ndarray], dict[str, Lines]]
    factor: Callable[[np.ndarray, float], np.ndarray]  # of ω and T: what stands for coth(ω/2T) in the hierarchy's α
    any_operator: bool = False  # whether it holds at T > 0 for an L that is not Hermitian


def mixed(share: float) -> Scheme:
    """This share of the bath takes standard noise, and the rest minimal noise. The two are independent.

    Standard noise localises a trajectory, as a measurement of L would, but leaves the hierarchy much to carry.
    """

    def lines(omega: np.ndarray, emit: np.ndarray, absorb: np.ndarray) -> dict[str, Lines]:
        a, b, none = np.sqrt(1 - share), np.sqrt(share), 0 * omega
        minimal = [(omega, a * emit, -a * absorb)] if share < 1 else []
        standard = [(omega, b * emit, none), (-omega, b * absorb, none)] if share > 0 else []
        w, u, v = (_interleave(*parts) for parts in zip(*minimal, *standard, strict=True))
        return {"density": (w, u, v)}

    def factor(omega: np.ndarray, temperature: float) -> np.ndarray:  # polarization(ω, T) is tanh(ω/2T)
        return (1 - share) * polarization(omega / 2, temperature) + share / polarization(omega, temperature)

    return Scheme(lines, factor)


def _thermal(omega: np.ndarray, emit: np.ndarray, absorb: np.ndarray) -> dict[str, Lines]:
    return {"density": (omega, np.sqrt(emit**2 - absorb**2), 0 * omega), "thermal": (omega, absorb, 0 * omega)}


SCHEMES = {
    "standard": mixed(1.0),
    "minimal": mixed(0.0),
    "thermal": Scheme(_thermal, lambda omega, temperature: np.ones_like(omega), any_operator=True),
}


def scheme_named(name: str | float) -> Scheme:
    """A number stands for mixed noise with that share."""
    if isinstance(name, Real) and 0 <= float(name) <= 1:
        return mixed(float(name))
    if not isinstance(name, str) or name not in SCHEMES:
        raise ValueError(f"noise scheme is {name!r}; it must be one of {', '.join(SCHEMES)}, or a share from 0 to 1")
    return SCHEMES[name]


def share_for(spectrum: Spectrum, temperature: float, size: float, duration: float, coupling: float = 0.0) -> float:
    """The share of standard noise for a bath whose L has this size. It is 0 unless the bath is strong and slow.

    Under minimal noise the trajectories of such a bath are chaotic. For a Debye density, ∫₀^ω S over ω² is λ/γ at any
    ω well below γ. It is taken where a tenth of λ lies below, or at the lowest frequency that the run can tell.
    A bath that shifts the levels by less than the weakest `coupling` between sites traps nothing, however slow it is.
    """
    slow = spectrum.quantile(SLOW_PART) if temperature else 0.0
    omega = max(slow, 1 / duration)
    if not slow or size**2 * spectrum.area_below(omega) <= STRONG * omega**2:
        return 0.0
    if size**2 * spectrum.reorganization < coupling:
        return 0.0
    gamma = slow / np.tan(np.pi * SLOW_PART / 2)  # of the Debye density with the same slow part
    return float(f"{np.clip(gamma / (2 * temperature), *SHARES):.2g}")


def generator(seed: int, trajectory: int, *stream: int) -> np.random.Generator:
    """The random numbers of one trajectory, for one purpose. Distinct arguments give independent streams."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(trajectory, *stream))))


class Grid(NamedTuple):
    """Even steps in time."""

    start: float
    dt: float
    steps: int


def normals(generators: Sequence[np.random.Generator], count: int) -> np.ndarray:
    """√2 times `count` complex normals from each generator, as (number, path)."""
    z = np.empty((len(generators), 2 * count))
    for row, source in zip(z, generators, strict=True):
        source.standard_normal(out=row)
    return z.view(complex).T


class Process:
    """ξ(t) = Σ_j u_j z_j* e^{iω_j t} + v_j z_j e^{−iω_j t}, with independent complex normals z_j.

    The lines are not evenly spaced, so they are spread onto an even grid with a Kaiser-Bessel taper,
    summed by an FFT, and the taper is divided out again.
    """

    def __init__(self, omega: np.ndarray, u: np.ndarray, v: np.ndarray, grid: Grid) -> None:
        self.size = len(omega)  # of the random numbers in a path
        start, dt, steps = grid
        size = fft.next_fast_len(2 * max(steps, REACH))
        centre = steps // 2
        shape = 1.5 * np.pi * REACH  # the best taper for a grid that is twice as long as needed
        spread = []
        for w, amplitude in ((omega, u), (-omega, v)):
            position = w * dt * size / (2 * np.pi)
            rows = np.floor(position).astype(int)[:, None] + np.arange(1 - REACH, REACH + 1)
            taper = special.i0(shape * np.sqrt(np.maximum(1 - ((rows - position[:, None]) / REACH) ** 2, 0)))
            step_average = np.sinc(w * dt / (2 * np.pi))
            values = taper * (amplitude * step_average)[:, None] / np.sqrt(2)
            columns = np.repeat(np.arange(len(w)), 2 * REACH)
            spread.append(sparse.csr_array((values.ravel(), (rows.ravel() % size, columns)), (size, len(w))))
            spread[-1].eliminate_zeros()
        self._up, self._down = spread  # which are real, and so twice as quick
        self._phases = np.exp(-1j * omega * (start + dt * (centre + 0.5)))[:, None]
        self._offsets = np.arange(steps) - centre
        root = np.sqrt(shape**2 - (2 * np.pi * REACH * self._offsets / size) ** 2)
        self._untaper = root / (2 * REACH * np.sinh(root))

    def paths(self, z: np.ndarray) -> np.ndarray:
        """The step averages of the paths that these `normals` make, as (path, step)."""
        turned = np.multiply(z, self._phases, order="C").view(float)
        grid = (self._up @ turned).view(complex).conj() + (self._down @ turned).view(complex)
        return fft.ifft(grid.T, norm="forward")[:, self._offsets] * self._untaper


class WhiteNoise:
    """The noise of a decay, with E[ξ(t) ξ*(s)] = rate × δ(t − s).

    Within each of the `intervals` between output times it is a cosine series, with as many terms as there are steps.
    So the step averages are exactly independent, and a smaller dt adds fast terms to the same path.
    """

    def __init__(self, rate: float, grid: Grid, intervals: int) -> None:
        self.size = grid.steps
        self._intervals = intervals
        self._amplitude = np.sqrt(rate / (2 * grid.dt))

    def paths(self, z: np.ndarray) -> np.ndarray:
        paths = fft.idct(z.reshape(-1, self._intervals, z.shape[1]), axis=0, norm="ortho")  # (step, interval, path)
        return self._amplitude * paths.T.reshape(z.shape[1], self.size)


def lines(spectrum: Spectrum, temperature: float, scheme: str | float, t_max: float, steps: float) -> dict[str, Lines]:
    """(ω, u, v) of a bath's independent processes: "density" and "terms" add up to ξ = Z*, and "thermal" is y*.

    Lines reach up to 2π/dt, the first frequency that a step's average removes altogether.
    """
    bins = int(np.ceil(2 * np.pi * steps / BIN_WIDTH))
    edges = BIN_WIDTH / t_max * np.r_[0, 1 / 16, 1 / 4, 1 : bins + 1]
    found: dict[str, Lines] = {}

    if spectrum.densities or spectrum.sharp:
        omega, weight = spectrum.lines(temperature, edges, LINES_PER_BIN)
        d, w = np.reshape(spectrum.sharp, (-1, 2)).T
        omega, weight = np.r_[w, omega], np.r_[d / polarization(w, temperature), weight]
        tilt = polarization(omega, temperature)
        emit, absorb = np.sqrt(weight * (1 + tilt) / 2), np.sqrt(weight * (1 - tilt) / 2)
        found |= scheme_named(scheme if temperature else 0.0).lines(omega, emit, absorb)  # At T = 0 all are one.

    if spectrum.terms:
        peaks = [abs(nu.imag) for _, nu in spectrum.terms]
        up = spectral_density.gauss_lines(lambda w: spectrum.power(w).clip(0), edges, peaks, LINES_PER_BIN)
        down = spectral_density.gauss_lines(lambda w: spectrum.power(-w).clip(0), edges, peaks, LINES_PER_BIN)
        d, w = np.reshape([(d.real, nu.imag) for d, nu in spectrum.terms if nu.real == 0], (-1, 2)).T
        omega, weight = np.r_[w, _interleave(up[0], -down[0])], np.r_[d, _interleave(up[1], down[1])]
        found["terms"] = omega, np.sqrt(weight), 0 * omega
    return found


def clipping_error(spectrum: Spectrum, t_max: float, bandwidth: float) -> float:
    """The dephasing exponent that is lost because no noise can have the negative part of P(ω).

    Exponentials given outright need not have a positive spectrum; a truncated series often does not.
    """
    edges = np.r_[0, np.geomspace(0.1, 1e8, 200) / t_max]

    def lost(w: np.ndarray) -> np.ndarray:
        negative = np.minimum(spectrum.power(w), 0) + np.minimum(spectrum.power(-w), 0)
        return -negative * np.pi * t_max / bandwidth * (w < bandwidth) - negative / np.maximum(w, bandwidth) ** 2

    peaks = [bandwidth] + [abs(nu.imag) for _, nu in spectrum.terms]
    return float(spectral_density.resolve(lost, edges, peaks)[1].sum()) if spectrum.terms else 0.0


def _interleave(*arrays: np.ndarray) -> np.ndarray:
    return np.column_stack(arrays).ravel()
