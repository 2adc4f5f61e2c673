"""The settings of the ladder's rungs: the first guesses, and how each setting is made finer."""

from dataclasses import replace
from typing import Any

import numpy as np

from fitting import MAX_MODES
from homps_core.direct import engine
from homps_run.problem import MAX_STEPS, Problem
from homps_run.settings import MAX_LEVEL, USUAL_TOLERANCE, Settings

# The first guesses err on the cheap side. They are for the usual tolerance.
FIRST_FIT_ERROR = 0.5  # A fit's own error is gloomy: the observables are mostly right to a hundredth of it.
STEP_PHASE = 1.2  # radians of the fastest resonance in a step
MODE_PHASE = 1.5  # |ν| dt, beyond which a mode is not resolved, or the backward step of the MPS blows it up
FIRST_CUTOFF = 0.004  # for a step as long as the problem's horizon; a shorter step gets less in proportion
AMPLE_N_MAX = 40  # The MPS adds levels only as they fill, so a generous limit costs nothing,
WEAKLY_DAMPED = 10  # unless a mode's |Im ν| is over this times its Re ν. Errors grow on their way up its levels,
MODEST_N_MAX = 10  # and so it gets this many, or as many as the direct rung had tiers.

FINEST_CUTOFF = 1e-10
MOST_GROWTH = 8  # A rung adds several tiers only while the hierarchy grows by less than this factor.


def first(problem: Problem, given: Settings) -> Settings:
    """The lowest rung, a direct hierarchy of depth 1."""
    lowest = replace(given, method="hops", depth=1, cutoff=None, max_bond=None, two_site=False, linear=False)
    settings = _fewest_modes(problem, lowest)
    # Minimal noise gives each sharp peak far above T a second mode, at −Ω, which thermal noise does without.
    free = given.noise == "auto" and not given.modes and given.decomposition == "fit"
    next_fits = problem.decompose(settings, (settings.modes or 0) + 1) if free else []
    if any(np.any(fit.nu.imag < -fit.nu.real) for fit in next_fits):
        thermal = _fewest_modes(problem, replace(lowest, noise="thermal"))
        settings = min(settings, thermal, key=lambda each: (_modes(problem, each), problem.fit_error(each)))
    dt = given.dt or max(
        min(STEP_PHASE / problem.bandwidth, resolving(problem, settings)), problem.duration / MAX_STEPS
    )
    return replace(settings, dt=problem.t_max / problem.steps(dt))


def _fewest_modes(problem: Problem, settings: Settings) -> Settings:
    if settings.modes or not any(bath.spectrum.densities for bath in problem.model.baths):
        return settings
    allowed = FIRST_FIT_ERROR * settings.tolerance / USUAL_TOLERANCE
    enough = (k for k in range(1, MAX_MODES) if problem.fit_error(settings, k) <= allowed)
    return replace(settings, modes=next(enough, MAX_MODES))


def _modes(problem: Problem, settings: Settings) -> int:
    return sum(len(fit.d) for fit in problem.decompose(settings))


def resolving(problem: Problem, settings: Settings) -> float:
    """A step must resolve each mode's oscillation, and on the MPS its decay, which the backward step reverses."""
    nu = np.concatenate([np.zeros(1), *(fit.nu for fit in problem.decompose(settings))])
    fastest = np.abs(nu if settings.method == "mps" else nu.imag).max()
    return MODE_PHASE / fastest if fastest else np.inf


def first_cutoff(problem: Problem, settings: Settings) -> float:
    """A Schmidt value that is cut on every step never grows, so the cutoff must be small next to one step's gain."""
    accuracy = min(settings.tolerance / USUAL_TOLERANCE, 2.5)
    return float(f"{FIRST_CUTOFF * accuracy * min(1, (settings.dt or 0) / problem.horizon):.2g}")


def is_coarse(problem: Problem, settings: Settings) -> bool:
    """Whether the cutoff is well above the first guess, so that the ladder must not end on it unchecked."""
    return (settings.cutoff or 0) > 1.8 * first_cutoff(problem, settings)


def first_mps(problem: Problem, below: Settings, given: Settings) -> Settings:
    """The coarsest MPS, with the step and the fit of a direct rung."""
    rings = any(np.any(np.abs(fit.nu.imag) > WEAKLY_DAMPED * fit.nu.real) for fit in problem.decompose(below))
    n_max = given.n_max or (max(MODEST_N_MAX, below.depth or 0) if rings else AMPLE_N_MAX)
    settings = replace(below, method="mps", depth=None, n_max=n_max, max_bond=given.max_bond, two_site=given.two_site)
    if not given.dt:
        longest = min(settings.dt or 0, resolving(problem, settings))
        settings = replace(settings, dt=problem.t_max / problem.steps(max(longest, problem.duration / MAX_STEPS)))
    return replace(settings, cutoff=first_cutoff(problem, settings) if given.cutoff is None else given.cutoff)


def members(problem: Problem, settings: Settings) -> float:
    """Of a direct hierarchy."""
    depth = settings.depth or 0
    return engine.count(_modes(problem, settings), depth, settings.n_max or depth)


def fits_exactly(problem: Problem, settings: Settings) -> bool:
    """Whether the fit is too good to be worth refining."""
    return problem.fit_error(settings) < settings.tolerance / 20


def finer(problem: Problem, settings: Settings, knob: str) -> Settings | None:
    """`settings` with one of them tighter, by enough to remove most of its bias. None if there is nothing to gain."""
    value = getattr(settings, knob)
    if knob == "dt":  # the cutoff falls in proportion, which leaves the bias of the truncation as it was
        if problem.duration > MAX_STEPS * value / 2:
            return None
        return replace(settings, dt=value / 2, cutoff=settings.cutoff and settings.cutoff / 2)
    if knob == "cutoff":
        cutoff = first_cutoff(problem, settings) if is_coarse(problem, settings) else float(f"{value / 3:.2g}")
        return replace(settings, cutoff=cutoff) if value > FINEST_CUTOFF else None
    if knob == "modes":
        if fits_exactly(problem, settings):
            return None
        now = problem.fit_error(settings)
        errors = {value: now}
        for modes in range(value + 1, min(value + 4, MAX_MODES) + 1):
            errors[modes] = problem.fit_error(settings, modes)
            if errors[modes] <= now / 3:
                break
        best = min(errors, key=lambda modes: errors[modes])
        return replace(settings, modes=best) if best != value else None
    if knob == "depth":
        size = members(problem, settings)
        deeper = [replace(settings, depth=d) for d in range(value + 1, min(value + max(value // 2, 1), MAX_LEVEL) + 1)]
        modest = [each for each in deeper if members(problem, each) < MOST_GROWTH * size] or deeper[:1]
        return modest[-1] if modest and members(problem, modest[-1]) > size else None
    larger: Any = min(max(value + value // 2, value + 4), MAX_LEVEL if knob == "n_max" else 2**30)
    return replace(settings, **{knob: larger}) if larger > value else None


def doubts(problem: Problem, given: Settings) -> list[str]:
    """The stated settings that are far coarser than any first guess."""
    found = []
    direct = first(problem, given)
    mps = first_mps(problem, direct, given)
    if (error := problem.fit_error(direct)) > FIRST_FIT_ERROR * given.tolerance / USUAL_TOLERANCE:
        found.append(f"{direct.modes} modes fit the bath poorly (error {error:.2g}); raise modes= or leave it out")
    usual = min(0.5 / problem.bandwidth, resolving(problem, mps if given.method == "mps" else direct))
    if given.dt and (direct.dt or 0) > 2 * usual:
        found.append(f"a step of {direct.dt:g} is long for this problem; lower dt= towards {usual:.2g}")
    if given.method == "mps" and given.cutoff and given.cutoff > 8 * (usual := first_cutoff(problem, mps)):
        found.append(f"a cutoff of {given.cutoff:g} can stop the bonds from growing; lower cutoff= towards {usual:g}")
    return found
