"""Write a correlation function as α(t) ≈ Σ d_k e^{−ν_k t} plus a fast remainder of integral δ (the paper's Eq. 6).

The fit is made on F(s) = ∫₀^∞ α(t) e^{−st} dt = δ + Σ d_k/(s + ν_k), along s = 2/t_max − iω. The real part of s
confines it to the run's window, and F is finite where α(0) is not.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, optimize, special
from scipy.interpolate import AAA

from homps_core import checks, esprit
from homps_core.baths import spectral_density
from homps_core.baths.given_spectra import spectrum_and_temperature
from homps_core.baths.noise import scheme_named
from homps_core.baths.spectral_density import Spectrum, polarization

__all__ = ["Decomposition", "fit", "fit_correlation", "matsubara", "pade"]

MAX_MODES = 40
MAX_POINTS = 400  # at which F is fitted in the band, and as many again around peaks; more would only slow the fit
FAINTEST = 3e-5  # a change of g(t) that no run can see
BUMP = 1.05  # a bin that stands this much above its neighbours' geometric mean holds a peak; no power law does
FINE_BIN = 6  # in units of 1/t_max; five lines reproduce such a bin over the window
MAX_FINE_BINS = 3000

# The penalty on the size of each term starts at FIRST_RIDGE, and follows the misfit down in this proportion.
FIRST_RIDGE = 0.01
RIDGE_PER_MISFIT = 0.4
LEAST_RIDGE = 1e-6

UNDERDAMPED = 8  # the |Im ν|/Re ν from which a mode counts as weakly damped
USUAL_LEVELS = 12  # that a mode may come to hold
HARMLESS_GROWTH = 0.5  # the exponent that a top level may gain over the window, for each of its quanta
GROWTH_CHARGES = (1, 4, 16, 64, 256)  # times the ridge; they are tried in turn until a fit is steady


@dataclass(frozen=True, eq=False)
class Decomposition:
    """Exponentials and their two errors. Both are changes of a decay exponent over the window, for ‖L‖ = 1."""

    d: np.ndarray
    nu: np.ndarray
    delta: complex = 0j
    time_error: float = 0.0  # largest error of the line shape g(t) = ∫₀ᵗ ∫₀ᵘ α
    frequency_error: float = 0.0  # largest error of the rate F inside the system's band, times t_max/2
    target: "Target | None" = None  # what was fitted; `homps.plot_fit` draws it
    exact: int = 0  # how many modes, at the end, were given outright and not fitted
    displaced: tuple[int, ...] = ()  # the modes that follow ⟨L⟩; see `homps.equation_of_motion`

    @property
    def error(self) -> float:
        return max(self.time_error, self.frequency_error)

    def __call__(self, t: Any) -> np.ndarray:
        """Σ d_k e^{−ν_k t}."""
        return np.exp(-np.multiply.outer(t, self.nu)) @ self.d

    def laplace(self, s: np.ndarray) -> np.ndarray:
        return self.delta + _laplace(s, self.d, self.nu)

    def lineshape(self, t: np.ndarray) -> np.ndarray:
        return self.delta * t + _lineshape(t, self.d, self.nu)


def _laplace(s: np.ndarray, d: np.ndarray, nu: np.ndarray) -> np.ndarray:
    return np.array([np.sum(d / (point + nu)) for point in s])


def _lineshape(times: np.ndarray, d: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """Σ d (e^{−νt} − 1 + νt)/ν², by its series where ν is small."""
    slow = np.abs(nu) * times.max() < 1e-4
    series = np.sum(d[slow]) * times**2 / 2 - np.sum((d * nu)[slow]) * times**3 / 6
    d, nu = d[~slow] / nu[~slow] ** 2, nu[~slow]
    return series + np.array([np.sum(d * (np.expm1(-nu * t) + nu * t)) for t in times])


class Target:
    """The function to fit: `values` of F at the points `s` with their `weight`, and `shape` = g at `times`.

    Frequencies up to `bandwidth` are resonant with the system. Errors there add up over the window, so they
    weigh most and are resolved best.
    """

    values: np.ndarray
    shape: np.ndarray
    strength = 0.0  # ‖L‖², if the fit is to be steady in a hierarchy
    fastest: float  # the largest Re ν, and
    top: float  # the largest |Im ν|; beyond these, modes would only make the equation stiff

    def __init__(self, t_max: float, bandwidth: float, highest: float, markovian: bool) -> None:
        self.t_max, self.bandwidth = checks.positive("t_max", t_max), checks.positive("bandwidth", bandwidth)
        self.markovian = markovian  # whether the fit may use a δ
        omega = self.ladder(highest, 1.0)
        omega = np.r_[-omega[:0:-1], omega]
        self.s = self.blur(omega) - 1j * omega
        self.weight = 1 / (self.blur(np.minimum(abs(omega), bandwidth)) * (1 + (omega / bandwidth) ** 4))
        self.weight = np.maximum(self.weight, 1 / (abs(omega) + bandwidth))
        self.times = np.linspace(0, t_max, int(np.clip(2 * bandwidth * t_max, 128, 1024)) + 1)

    def blur(self, omega: Any) -> Any:
        """Re s: 2/t_max in the band (more if that would take too many points), and growing outside."""
        inside = np.maximum(2 / self.t_max, np.minimum(abs(omega) / 10, self.bandwidth / MAX_POINTS))
        return inside + np.maximum(abs(omega) - self.bandwidth, 0) / 10

    def ladder(self, highest: float, spacing: float) -> np.ndarray:
        omega = [0.0]
        while omega[-1] < highest:
            omega.append(omega[-1] + spacing * self.blur(omega[-1]))
        return np.array(omega)

    def resolve_peaks(self, edges: np.ndarray, weight: np.ndarray) -> None:
        """Add points close to the axis wherever a peak above the band is narrower than the blur.

        Such a peak rings on in g(t) with the amplitude weight/ω², although the system is not resonant with it.
        `weight` is the spectrum's in each bin between `edges`.
        """
        width, omega = np.diff(edges), edges[1:]
        density = weight / width
        smooth = np.r_[density[0], np.sqrt(density[:-2] * density[2:]), density[-1]]
        rings = (density - smooth) * width / omega**2 > FAINTEST
        peaks = rings & (density > BUMP * smooth) & (omega > self.bandwidth) & (width > 4 / self.t_max)
        around = np.flatnonzero(np.convolve(peaks, np.ones(3), "same"))
        blur = max(2 / self.t_max, width[around].sum() / MAX_POINTS)
        for i in around:
            points = np.arange(edges[i], edges[i + 1], blur) + blur / 2
            self.s = np.r_[self.s, blur - 1j * points, blur + 1j * points]
            self.weight = np.r_[self.weight, np.tile(2 * blur / np.maximum(points, self.bandwidth) ** 2, 2)]

    def judge(self, d: np.ndarray, nu: np.ndarray, delta: complex) -> Decomposition:
        """These exponentials, slowest first, with their errors."""
        order = np.argsort(np.abs(nu))
        trial = Decomposition(d[order].astype(complex), nu[order].astype(complex), complex(delta))
        in_time = np.abs(trial.lineshape(self.times) - self.shape).max()
        in_frequency = np.abs(self.weight * (trial.laplace(self.s) - self.values)).max()
        return Decomposition(trial.d, trial.nu, trial.delta, float(in_time), float(in_frequency), self)


def bath_target(
    spectrum: Spectrum, temperature: float, t_max: float, bandwidth: float | None, scheme: str | float
) -> Target:
    """The hierarchy's α for the continuous part of `spectrum`."""
    temperature, t_max = checks.non_negative("temperature", temperature), checks.positive("t_max", t_max)
    if bandwidth is None:
        bandwidth = max(spectrum.quantile(0.8), 4 / t_max)

    # F is fitted far beyond the band, where it fixes δ. What decays much faster than the system moves is left to δ.
    highest = max(100 * bandwidth, 3 * spectrum.quantile(0.95))
    target = Target(t_max, bandwidth, highest, markovian=True)
    target.fastest = max(12 * bandwidth, 4 * spectrum.quantile(0.5))
    target.top = max(target.fastest, 1.5 * spectrum.quantile(0.95), *(1.5 * w for w in spectrum.features))

    # Bins must resolve 1/(s + iω) everywhere, and e^{−iωt} wherever there is weight enough to show in g(t).
    edges = np.r_[target.ladder(10 * highest, 1.0)[:-1], highest * np.geomspace(10, 1e7, 30)]
    edges = np.unique(np.r_[edges, edges[1] / 16, edges[1] / 4])
    omega, weight = spectrum.lines(temperature, edges, 1)
    target.resolve_peaks(edges, weight)
    shows = edges[1:][np.cumsum((weight / omega**2)[::-1])[::-1] > FAINTEST].max(initial=0)
    edges = np.unique(np.r_[edges, np.arange(min(shows * t_max / FINE_BIN, MAX_FINE_BINS)) * FINE_BIN / t_max])
    omega, weight = spectrum.lines(temperature, edges, 5)

    density = weight * polarization(omega, temperature)
    factor = scheme_named(scheme).factor(omega, temperature)
    d, nu = np.r_[density * (factor + 1), density * (factor - 1)] / 2, 1j * np.r_[omega, -omega]
    d, nu = d[d != 0], nu[d != 0]
    target.values, target.shape = _laplace(target.s, d, nu), _lineshape(target.times, d, nu)
    return target


def _aaa_rates(target: Target, modes: int) -> np.ndarray:
    unit = 2.0 ** (8 * round(np.log2(target.bandwidth) / 8))  # its eigenproblem needs numbers near 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # it is stopped early on purpose
        return -AAA(target.s / unit, target.values / unit, max_terms=modes + 1, clean_up=False).poles() * unit


def _parameters(target: Target, rates: np.ndarray) -> np.ndarray:
    """Real numbers for the optimiser, which `_rates` turns into rates that lie within the target's bounds."""
    return np.r_[special.logit(np.clip(np.abs(rates.real) / target.fastest, 1e-7, 0.9)), rates.imag]


def _rates(target: Target, x: np.ndarray) -> np.ndarray:
    damping, frequency = np.split(x, 2)
    return target.fastest * special.expit(damping.clip(-30, 30)) + 1j * frequency.clip(-target.top, target.top)


def _refine(target: Target, rates: np.ndarray, ridge: float) -> tuple[float, Decomposition]:
    """Least squares in the rates, with the weights solved for (variable projection); returns the relative misfit.

    `ridge` charges for the size of each term by itself, which rules out huge weights that cancel.
    """
    count, data = len(rates), target.weight * target.values
    memo: dict[bytes, tuple[np.ndarray, ...]] = {}

    def solve(x: np.ndarray) -> tuple[np.ndarray, ...]:
        if x.tobytes() not in memo:
            nu = _rates(target, x)
            share = nu.real / target.fastest
            poles = 1 / (target.s[:, None] + nu)
            basis = target.weight[:, None] * (np.c_[poles, np.ones(len(poles))] if target.markovian else poles)
            q, r = np.linalg.qr(np.r_[basis, np.diag(ridge * np.linalg.norm(basis, axis=0))])
            padded = np.r_[data, np.zeros(len(r))]
            projection = q.conj().T @ padded
            c = np.linalg.solve(r, projection)
            slope = np.r_[-basis[:, :count] * poles * c[:count], np.zeros((len(r), count))]
            slope -= q @ (q.conj().T @ slope)
            memo.clear()
            memo[x.tobytes()] = nu, c, q @ projection - padded, np.c_[slope * nu.real * (1 - share), 1j * slope]
        return memo[x.tobytes()]

    def real(z: np.ndarray) -> np.ndarray:
        return np.concatenate([z.real, z.imag])

    x = _parameters(target, rates)
    if count:
        x = optimize.least_squares(
            lambda x: real(solve(x)[2]),
            x,
            lambda x: real(solve(x)[3]),
            method="lm",
            x_scale="jac",
            ftol=1e-3,
            max_nfev=60,
        ).x
    nu, c, residual, _ = solve(x)
    misfit = float(np.linalg.norm(residual) / np.linalg.norm(data))
    return misfit, target.judge(c[:count], nu, c[count] if target.markovian else 0)


def _unsteadiness(target: Target, nu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each mode, the factors that turn Re d and Im d into numbers which must stay below 1.

    Smooth peaks invite weakly damped modes with complex or negative weights, which make the MPS diverge at any n_max.
    The top level lacks the shift d/ν that the next one would give it, and with Im d that can outweigh the damping.
    With Re d < 0, neighbouring levels grow together once their coupling reaches half of Im ν.
    """
    size = (np.abs(nu.imag) > UNDERDAMPED * nu.real) * target.strength / np.abs(nu) ** 2
    negative = -4 * USUAL_LEVELS * size * (nu.imag > 0)  # at −ω, minimal noise needs such weights
    return negative, size * nu.imag / (nu.real + HARMLESS_GROWTH / target.t_max)


def _is_steady(target: Target, fit: Decomposition) -> bool:
    of_real, of_imaginary = _unsteadiness(target, fit.nu)
    turned = np.abs(fit.d.imag) > np.abs(fit.d) / UNDERDAMPED  # a true pole has a smaller phase
    return not np.any((of_real * fit.d.real > 1) | (turned & (of_imaginary * fit.d.imag > 1)))


def _refine_steadily(target: Target, rates: np.ndarray, ridge: float) -> tuple[float, Decomposition]:
    """`_refine`, with a charge for `_unsteadiness` too. The weights are therefore solved for as pairs of reals."""
    count, data = len(rates), target.weight * target.values
    size = np.linalg.norm(data)
    wanted = np.r_[data.real, data.imag]

    def solve(x: np.ndarray, charge: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nu = _rates(target, x)
        basis = target.weight[:, None] * np.c_[1 / (target.s[:, None] + nu), np.ones(len(data))]
        norms = np.tile(np.linalg.norm(basis, axis=0), 2)
        matrix = np.block([[basis.real, -basis.imag], [basis.imag, basis.real]]) / norms
        gram, projection = matrix.T @ matrix, matrix.T @ wanted
        of_real, of_imaginary = _unsteadiness(target, nu)
        charges = charge * size * np.r_[of_real, 0, of_imaginary, 0] / norms
        charged = np.arange(len(norms)) > count  # every Im d, and then each Re d that comes out negative
        for _ in range(3):
            penalty = np.hypot(ridge, charges * charged)
            c = np.linalg.solve(gram + np.diag(penalty**2), projection)
            charged |= c < 0
        return nu, [1, 1j] @ (c / norms).reshape(2, -1), np.r_[matrix @ c - wanted, penalty * c]

    steps = np.r_[np.ones(count), np.full(count, 1 / target.t_max)]  # the size of a telling change in each parameter
    x = _parameters(target, rates) / steps
    for charge in ridge * np.array(GROWTH_CHARGES):
        search = partial(optimize.least_squares, method="lm", x_scale=1.0, ftol=1e-3, max_nfev=60 * count)
        x = search(lambda x, charge=charge: solve(x * steps, charge)[2], x).x
        nu, c, residual = solve(x * steps, charge)
        if _is_steady(target, fit := target.judge(c[:count], nu, c[count])):
            break
    return float(np.linalg.norm(residual) / size), fit


def fits(target: Target) -> Iterator[Decomposition]:
    """The best fit found with 0, 1, 2, ... modes. Each starts from AAA, from ESPRIT and from the fit before."""
    best = target.judge(np.zeros(0), np.zeros(0), 0)
    ridge = FIRST_RIDGE
    if target.markovian and target.values.any():
        best = _refine(target, np.zeros(0), 1e-8)[1]
    yield best
    by_esprit = esprit.rates(np.diff(target.shape, 2), target.times[1])  # α averaged over two steps keeps its rates
    for modes in range(1, MAX_MODES + 1 if target.values.any() else 0):
        worst = np.abs(target.weight * (best.laplace(target.s) - target.values)).argmax()
        grown = np.r_[best.nu, 3 * target.s[worst].real - 1j * target.s[worst].imag]
        starts = [s for s in (_aaa_rates(target, modes), next(by_esprit), grown) if len(s) == modes]
        for refine in (_refine, _refine_steadily):
            misfit, best = min((refine(target, start, ridge) for start in starts), key=lambda pair: pair[0])
            lowered = ridge
            while LEAST_RIDGE < RIDGE_PER_MISFIT * misfit < lowered / 2:
                lowered = RIDGE_PER_MISFIT * misfit
                misfit, best = refine(target, best.nu, lowered)
            if _is_steady(target, best):
                break
            starts = [best.nu, grown]
        ridge = lowered
        yield best


def _fewest(target: Target, tolerance: float) -> Decomposition:
    checks.positive("tolerance", tolerance)
    tried = []
    for decomposition in fits(target):
        if decomposition.error <= tolerance:
            return decomposition
        tried.append(decomposition)
    best = min(tried, key=lambda f: f.error)
    message = f"the best fit with up to {MAX_MODES} modes has error {best.error:.2g}, above the tolerance {tolerance:g}"
    warnings.warn(message + "; shorten the window or smooth the function", checks.AccuracyWarning, stacklevel=3)
    return best


def fit(
    spectrum: Spectrum,
    temperature: float,
    t_max: float,
    *,
    tolerance: float = 1e-3,
    bandwidth: float | None = None,
    scheme: str | float = "standard",
) -> Decomposition:
    """The fewest modes that give the hierarchy's α of a bath to `tolerance` on [0, t_max].

    `bandwidth` is the system's largest transition frequency; by default it covers most of the bath. `homps.solve`
    makes a fit of its own, mostly with fewer modes: it has a cheaper scheme, and judges by the observables.
    """
    spectrum, temperature = spectrum_and_temperature(spectrum, temperature)
    return with_exact_terms(
        _fewest(bath_target(spectrum, temperature, t_max, bandwidth, scheme), tolerance), spectrum, temperature, scheme
    )


def fit_correlation(
    alpha: Callable[[np.ndarray], np.ndarray], t_max: float, *, tolerance: float = 1e-3, bandwidth: float | None = None
) -> Decomposition:
    """The fewest modes, and no δ, for a finite function α(t) of an array of times. It is read up to 8 t_max."""
    bandwidth = 50 / checks.positive("t_max", t_max) if bandwidth is None else bandwidth
    target = Target(t_max, bandwidth, 10 * bandwidth, markovian=False)
    target.fastest = target.top = 100 * bandwidth
    cuts = np.unique(np.r_[np.linspace(0, 8 * t_max, 16 * len(target.times) - 15), t_max * np.geomspace(1e-7, 1, 50)])
    t, mass = (a.ravel() for a in spectral_density.panels(cuts[:-1], cuts[1:]))
    mass = mass * checks.array("alpha(t)", alpha(t))
    target.values = np.array([np.sum(mass * np.exp(-s * t)) for s in target.s])
    target.shape = np.array([np.sum(mass * (end - t).clip(0)) for end in target.times])
    return _fewest(target, tolerance)


def with_exact_terms(
    fitted: Decomposition, spectrum: Spectrum, temperature: float, scheme: str | float
) -> Decomposition:
    """Append the modes that need no fit: exponentials given outright, and undamped oscillators."""
    weight, omega = np.reshape(spectrum.sharp, (-1, 2)).T
    factor = scheme_named(scheme).factor(omega, temperature)
    given = np.reshape(spectrum.terms, (-1, 2))
    d = np.r_[fitted.d, given[:, 0], weight * (factor + 1) / 2, weight * (factor - 1) / 2]
    nu = np.r_[fitted.nu, given[:, 1], 1j * omega, -1j * omega]
    return replace(fitted, d=d[d != 0], nu=nu[d != 0], exact=int(np.count_nonzero(d[len(fitted.d) :])))


def debye_series(
    kind: str, spectrum: Spectrum, temperature: float, modes: int, scheme: str | float, target: Target
) -> Decomposition:
    """The Drude pole and modes − 1 poles of the thermal factor, by "matsubara" or "pade"."""
    if (
        [part["family"] for part in spectrum.parts] != ["debye"]
        or temperature <= 0
        or scheme not in ("standard", "minimal")
    ):
        raise ValueError(f"the {kind} series needs one Debye density, T > 0 and standard or minimal noise; use the fit")
    eta, gamma, n = spectrum.parts[0]["eta"], spectrum.parts[0]["gamma"], checks.integer("modes", modes, 1) - 1
    # The factor is coth x = 1/x + Σ 2rx/(x² + ξ²) with x = ω/2T, or tanh x = Σ 2rx/(x² + ξ²) with x = ω/4T.
    standard = scheme == "standard"
    unit = (2 if standard else 4) * temperature
    xi, residue = np.pi * (np.arange(1, n + 1) - (0 if standard else 0.5)), np.ones(n)
    if kind == "pade" and n:  # the poles of a continued fraction are eigenvalues (Hu et al., JCP 134, 244106)
        b = 2.0 * np.arange(2 * n) + (3 if standard else 1)
        values, vectors = linalg.eigh_tridiagonal(np.zeros(2 * n), 1 / np.sqrt(b[1:] * b[:-1]))
        xi, residue = 1 / values[n:], (vectors[0, n:] / values[n:]) ** 2 / b[0]
    x, nu = gamma / unit, np.r_[gamma, unit * xi]
    exact = special.cotdg(np.degrees(x)) if standard else -np.tan(x)
    if np.any(np.abs(xi - x) < 1e-6 * x) or (kind == "matsubara" and abs(exact) > 1e6 * max(1, 1 / x)):
        raise ValueError(f"γ = {gamma:g} falls on a pole of the {kind} series, whose weights then diverge; use the fit")
    drude = exact if kind == "matsubara" else standard / x + np.sum(2 * residue * x / (x**2 - xi**2))
    d = eta * gamma * np.r_[(drude - 1j) / 2, residue * xi / (xi**2 - x**2)]
    return target.judge(d, nu, standard * eta * temperature / gamma - np.sum(d.real / nu))


def matsubara(
    spectrum: Spectrum,
    temperature: float,
    t_max: float,
    modes: int,
    *,
    bandwidth: float | None = None,
    scheme: str = "standard",
) -> Decomposition:
    """A Debye bath's Drude pole and modes − 1 Matsubara terms; δ holds all the others."""
    target = bath_target(spectrum, temperature, t_max, bandwidth, scheme)
    return debye_series("matsubara", spectrum, temperature, modes, scheme, target)


def pade(
    spectrum: Spectrum,
    temperature: float,
    t_max: float,
    modes: int,
    *,
    bandwidth: float | None = None,
    scheme: str = "standard",
) -> Decomposition:
    """A Debye bath's Drude pole and modes − 1 Padé terms, all from one approximant, so that δ vanishes."""
    target = bath_target(spectrum, temperature, t_max, bandwidth, scheme)
    return debye_series("pade", spectrum, temperature, modes, scheme, target)
