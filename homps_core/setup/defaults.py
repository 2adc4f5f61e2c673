"""First guesses for the settings that were left out, and the checks that a problem and its settings go together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

import fitting
from fitting import MAX_MODES, Decomposition
from homps_core.baths import noise
from homps_core.direct.engine import NO_LIMIT, count
from homps_core.path.equation import rings
from homps_core.setup.problem import Problem
from homps_core.setup.settings import CAPS, USUAL_TOLERANCE, Settings

# These are for the usual tolerance, and err on the cheap side.
STEP_PHASE = 1.2  # radians of the fastest resonance in a step
MODE_PHASE = 1.5  # |ν| dt, beyond which a mode is not resolved, or the backward step of the MPS blows it up
POOR_FIT = 0.5  # A fit's own error is pessimistic: the observables are mostly right to a hundredth of it.
GOOD_FIT = 0.05  # for a K that no trajectories are going to test
FEW_MODES = 4  # A first curve should come at once, and each mode more takes longer to fit than the one before.
DIRECT_CUTOFF = 0.1
MPS_CUTOFF = 0.004  # for a step that is long enough to build up a fair Schmidt value; see `cutoff`
AMPLE_N_MAX = 40  # The MPS adds levels only as they fill, so a generous limit costs nothing,
MODEST_N_MAX = 10  # unless a mode rings.
FEW_MEMBERS = 5000  # Under a stated n_max, so many members are all kept.

SHARP = 0.01  # A mode that rings and is weaker than this is no cause of a divergence.
MANY_STEPS = 50_000  # a hundred times what most problems take
HOPELESS_ERROR = 0.5  # in a decay exponent; it makes the curves meaningless


def against_divergence(fits: Sequence[Decomposition], settings: Settings) -> str:
    """The likely cause, for a hierarchy with these modes, and the way out. |d/ν²| is a mode's Huang-Rhys factor."""
    d, nu = (np.concatenate([np.zeros(0), *(getattr(fit, name) for fit in fits)]) for name in ("d", "nu"))
    if np.any(rings(nu) & (np.abs(d) > SHARP * np.abs(nu) ** 2)):
        return (
            "a strong vibration with little damping makes any hierarchy run away, and belongs in the system, as in "
            "chain(..., vibration=(S, Ω)); if it is weak, lower dt="
        )
    if np.any(np.abs(d) > np.abs(nu) ** 2) and not settings.mixes:
        return (
            "a strong, slow bath outgrows the hierarchy unless it has mixed noise; give it as a spectral density at "
            "T > 0 on a Hermitian L, and leave noise= out or state a share such as noise=0.2"
        )
    return "no mode of the baths explains that, so lower dt= or cutoff="


def states_all_but_the_fit(given: Settings) -> bool:
    return bool(given.dt and given.stated().keys() & {"cutoff", *CAPS})


def with_noise(problem: Problem, given: Settings) -> Settings:
    """For a new run, in which "auto" means mixed noise if any bath is strong and slow.

    The series, the user's own fits and the linear equation are not made for it.
    """
    is_free = given.noise == "auto" and given.decomposition == "fit" and problem.own_fits is None and not given.linear
    return replace(given, noise="mixed") if is_free and any(problem.standard_shares) else given


def completed(problem: Problem, given: Settings, method: str) -> Settings:
    """The settings for one engine, with each that was left out guessed."""
    if given.extra_quanta and not problem.given.vibrations:
        raise ValueError("extra_quanta has no effect, as the model has no vibration=; leave it out")
    settings = replace(
        given, method=method, extra_quanta=(given.extra_quanta or 0) if problem.given.vibrations else None
    )
    if problem.own_fits is None and not given.modes:
        settings = _with_modes(problem, settings)
    settings = with_step(problem, settings, given)
    if method == "mps" and not given.n_max:
        modest = any(rings(fit.nu).any() for fit in problem.decompose(settings))
        settings = replace(settings, n_max=MODEST_N_MAX if modest else AMPLE_N_MAX)
    if given.cutoff is not None or given.depth:
        return settings
    modes = sum(len(fit.d) for fit in problem.decompose(settings))
    whole = given.method == "hops" and given.n_max and (given.modes or not problem.needs_fit)
    keeps_all = whole and count(modes, NO_LIMIT, given.n_max or 0) <= FEW_MEMBERS
    return replace(settings, cutoff=0.0 if keeps_all else cutoff(problem, settings))


def _with_modes(problem: Problem, settings: Settings) -> Settings:
    allowed, most = (GOOD_FIT, MAX_MODES) if states_all_but_the_fit(settings) else (POOR_FIT, FEW_MODES)

    def fewest(settings: Settings) -> Settings:
        if not problem.needs_fit:
            return settings
        tried = (replace(settings, modes=modes) for modes in range(1, most))
        enough = (each for each in tried if problem.fit_error(each) <= allowed * each.tolerance / USUAL_TOLERANCE)
        return next(enough, replace(settings, modes=most))

    def cost(settings: Settings) -> tuple[int, float]:
        return sum(len(fit.d) for fit in problem.decompose(settings)), problem.fit_error(settings)

    # Minimal noise gives each sharp peak far above T a second mode, at −Ω, which thermal noise does without.
    usual = fewest(settings)
    if settings.noise == "auto" and settings.decomposition == "fit":
        next_fits = problem.decompose(replace(usual, modes=min((usual.modes or 0) + 1, MAX_MODES)))
        if any(np.any(fit.nu.imag < -fit.nu.real) for fit in next_fits):
            return min(usual, fewest(replace(settings, noise="thermal")), key=cost)
    return usual


def longest_step(problem: Problem, settings: Settings) -> float:
    """A step must resolve the system, each mode's oscillation, and on the MPS its decay, which a sweep reverses."""
    nu = np.concatenate([np.zeros(1), *(fit.nu for fit in problem.decompose(settings))])
    fastest = np.abs(nu if settings.method == "mps" else nu.imag).max()
    return max(1 / max(problem.bandwidth / STEP_PHASE, fastest / MODE_PHASE), problem.duration / problem.most_steps)


def with_step(problem: Problem, settings: Settings, given: Settings) -> Settings:
    """With the stated dt, or else one that is short enough for these modes; it divides the time between outputs."""
    dt = given.dt or min(settings.dt or np.inf, longest_step(problem, settings))
    return replace(settings, dt=problem.t_max / problem.steps(dt))


def cutoff(problem: Problem, settings: Settings) -> float:
    """A member of the direct hierarchy acts by its square. On the MPS, what is cut on every step never grows.

    So there the cutoff falls with dt. It refers to the time in which the weakest coupling builds up a Schmidt value of
    0.4, or else to 4% of the window.
    """
    accuracy = min(settings.tolerance / USUAL_TOLERANCE, 2.5)
    if settings.method == "hops":
        return float(f"{DIRECT_CUTOFF * accuracy**0.5:.2g}")
    weakest = min(filter(None, [strength for strength, _ in problem.couplings] + problem.widths), default=np.inf)
    time = max(min(0.4 / weakest, problem.duration / 25), 1 / problem.bandwidth)
    return float(f"{MPS_CUTOFF * accuracy * min(1, (settings.dt or 0) / time):.2g}")


def with_own_fits(problem: Problem, given: Settings, fits: Any) -> Settings:
    """Let the problem use the user's exponentials. Returns the settings with the noise scheme that they are for."""
    baths = problem.model.baths
    fits = [fits] * len(baths) if isinstance(fits, Decomposition) else list(fits)
    if len(fits) != len(baths) or not all(isinstance(fit, Decomposition) for fit in fits):
        raise ValueError(f"fits must be a fitting.Decomposition, or one for each of the {len(baths)} baths")
    if not all(np.all(np.isfinite(fit.d + fit.nu) & (fit.d != 0) & (np.real(fit.nu) >= 0)) for fit in fits):
        raise ValueError("each term of the fits needs a finite d that is not zero, and a finite ν with Re ν ≥ 0")
    problem.own_fits = fits

    def error(scheme: str | float) -> float:
        """Of g(t), against what the hierarchy must carry beside this noise."""
        errors = [0.0]
        for kind, fit, size in set(zip(problem.kinds(scheme), fits, problem.spreads, strict=True)):
            target = problem.target(kind)
            times = target.times if target else np.linspace(0, problem.duration, 129)
            exact = fitting.with_exact_terms(Decomposition(np.zeros(0), np.zeros(0)), *kind).lineshape(times)
            errors.append(size**2 * np.abs(fit.lineshape(times) - exact - (target.shape if target else 0)).max())
        return max(errors)

    errors = {scheme: error(scheme) for scheme in (given.noise, *["mixed"] * any(problem.standard_shares))}
    for scheme in noise.SCHEMES:
        if noise.SCHEMES[scheme].any_operator or all(kind[2] != "thermal" for kind in problem.kinds("auto")):
            errors[scheme] = error(scheme)
    best = min(errors, key=lambda scheme: errors[scheme])
    if given.noise != "auto" and errors[given.noise] > 3 * errors[best] + given.tolerance:
        raise ValueError(f"the fits are for noise={best}, and would give wrong curves with noise={given.noise}")
    chosen = best if given.noise == "auto" else given.noise
    if errors[chosen] > HOPELESS_ERROR:
        problem.own_fits_warning = f"the fits miss the line shape g(t) of the baths by {errors[chosen]:.2g}"
    return replace(given, noise=chosen, modes=None)


def check_length(problem: Problem, given: Settings) -> str | None:
    """Refuse a window that needs too many steps. For one that only needs very many, return the reason."""
    most = problem.most_steps
    if problem.readout.wait > most * problem.times[1]:  # no step is longer than the time between outputs
        raise ValueError(
            f"a wait of {problem.readout.wait:g} takes more than the limit of {most:,} steps; check its unit"
        )
    steps = problem.duration / (given.dt or 0.5 / problem.bandwidth)
    if given.dt and steps > most:
        raise ValueError(
            f"dt={given.dt:g} makes {steps:.3g} steps, and the limit is {most:,} for this model; check dt= and t_max="
        )
    if given.dt or steps < min(MANY_STEPS, most):
        return None
    cycles = problem.bandwidth * problem.duration / (2 * np.pi)
    reason = (
        f"the window holds {cycles:.3g} oscillations of the fastest frequency, {problem.bandwidth:.3g}, and so needs "
        f"about {steps:,.0f} steps a trajectory"
    )
    advice = (
        "if energies are in cm^-1 and times in fs, convert them (homps.units, or --units for the drivers); if the "
        "frequency is real, go to a rotating frame or shorten t_max="
    )
    if steps > most:
        raise ValueError(f"{reason}, where the limit is {most:,} for this model; {advice}")
    return f"{reason}; {advice}" if problem.model.baths or not problem.model.drives else None


def check_exponentials(problem: Problem, tolerance: float) -> list[str]:
    """Warnings about exponentials that were given outright."""
    found = [problem.own_fits_warning] if problem.own_fits_warning else []
    for (spectrum, _), size in problem.sizes.items():
        lost = size**2 * noise.clipping_error(spectrum, problem.duration, problem.bandwidth)
        message = f"the given (d, ν) have a spectrum with a negative part, which no noise can have (error {lost:.2g})"
        if lost > max(HOPELESS_ERROR, tolerance):
            raise ValueError(message + "; check the signs, or give the spectral density instead")
        if lost > tolerance and not problem.readout.without_noise:
            found.append(message + "; give more terms, or the spectral density itself")
        for part in spectrum.parts:
            if (guessed := size**2 * _beyond_the_table(part, problem.duration)) > tolerance:
                found.append(
                    f"the correlation function is given up to t = {part['last_time']:g}, and its continuation to the "
                    f"end of the run, {problem.duration:g}, is a guess that adds {guessed:.2g} to the line shape g(t); "
                    "give a longer table, or the spectral density"
                )
    return found


def _beyond_the_table(part: dict[str, Any], duration: float) -> float:
    """The most that exponentials add to g(t) after the last time at which they were fitted to α(t)."""
    last = part.get("last_time") or np.inf
    if duration <= last:
        return 0.0
    tail = Decomposition(part["d"] * np.exp(-part["nu"] * last), part["nu"])
    return float(np.abs(tail.lineshape(np.linspace(0, duration - last, 129))).max())
