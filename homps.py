"""HOMPS, the hierarchy of matrix product states (Gao, Ren, Eisfeld, Shuai, Phys. Rev. A 105, L030202).

    import homps
    model = homps.spin_boson(epsilon=1, delta=1, spectrum=homps.debye(0.5, 0.25), temperature=2)
    result = homps.solve(model, t_max=10)
    result.mean["sz"], result.error["sz"]

The system's density matrix is the average of |ψ⁰⟩⟨ψ⁰| over paths of a Gaussian noise (the paper's Eq. 5). ψ⁰ is the
lowest member of a hierarchy Ψ, whose other members hold the baths' memory. Ψ looks like the state of the system and of
some damped modes, and so can be held as a matrix product state (MPS). This file follows that idea in order:

    1. equation_of_motion    the generator G of ∂Ψ = G Ψ, term by term
    2. apply_mpo, evolve     G and exp(dt G) on one tensor
    3. sweep, split_step     one time step, of the MPS or of the members that have weight
    4. trajectory            one path of the noise
    5. propagator            the whole method: from a model to a function that gives trajectory i
    6. the public names      among them `solve` and the spectra, which `homps_run` builds on the propagator

The names in `__all__`, here and in `models` and `fitting`, are the public interface.
"""

import importlib
import warnings
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

# This comes first, to say so if a file of the user's hides `models` or `fitting`.
from homps_core import __version__ as __version__

# isort: split
from fitting import Decomposition
from homps_core import checks, units
from homps_core.baths.spectral_density import Spectrum
from homps_core.checks import AccuracyWarning
from homps_core.compiled import jit, linalg
from homps_core.compiled.jit import by_type, inlined, kernel, leaf
from homps_core.direct import hierarchy, selection, step
from homps_core.direct.engine import DirectEngine
from homps_core.model.operators import Operator, on_site
from homps_core.model.states import product_state
from homps_core.mps import splitting, tdvp
from homps_core.mps import state as mps
from homps_core.mps.engine import MpsEngine
from homps_core.path import reduction, stages
from homps_core.path.equation import CONSTANT, LOGGED, WORK, Equation, Fields, Route, Row
from homps_core.path.readout import Measured
from homps_core.path.records import Batch, Trajectory, named
from homps_core.path.stretch import Feedback, Memory, Record, Stretch, new_memory, new_stretch
from homps_core.setup import defaults
from homps_core.setup.problem import Problem
from homps_core.setup.settings import Settings
from homps_core.setup.signals import Signals

# isort: off
from models import LOWER, NUMBER, RAISE, SIGMA_MINUS, SIGMA_PLUS, SX, SY, SZ, Bath, Decay, Disorder, Drive, Model
from models import brownian, chain, debye, exponentials, from_function, from_table, lorentzian, ohmic, spin_boson
from models import undamped

# ---------------------------------------------------------------------------------------------------------------------
# 1. The equation of motion
# ---------------------------------------------------------------------------------------------------------------------


def equation_of_motion(
    model: Model,
    fits: Sequence[Decomposition],
    loss: Operator,
    field: Fields,
    n_max: int,
    linear: bool,
    order: Sequence[int] = (),
) -> Equation:
    """The generator G of ∂Ψ = G(t) Ψ: −i times the paper's Eq. 11, with its non-linear replacements.

    Each bath has α(t) = Σ_k d_k e^{−ν_k t} plus a fast remainder of integral δ, and for each exponential one mode b_k
    with up to `n_max` quanta. All that depends on time is a number, called a field, which multiplies an operator. So
    both engines are built once from this list, and a new term is one new line in it.

    A `displaced` mode is counted from the coherent state that ⟨L⟩ drives it to, which leaves ψ⁰ as it is and keeps ‖Ψ‖
    near 1. It is raised by L − ⟨L⟩, and its −m_k L joins the field of the noise. Its L is Hermitian.

    A decay is a bath with no modes. Those that need no noise are not in `model`, and `loss` is their Σ Γ L†L.
    `order` is that of the system's sites in the MPS.
    """
    row = Row(model.dims, model.couplings, [len(fit.d) for fit in fits], n_max, order)
    G = Equation(row, field)

    G.add(-1j * row.place(model.hamiltonian))  # −i H
    G.add(-0.5 * row.place(loss))  # −½ Σ Γ L†L
    for i, drive in enumerate(model.drives):
        G.add(-1j * row.place(drive.placed), field.drive[i])  # −i f(t) O
    for i, disorder in enumerate(model.disorder):
        G.add(-1j * row.place(disorder.placed), field.disorder[i])  # −i x O

    for j, fit in enumerate(fits):
        L = row.place(model.couplings[j])
        G.add(L, field.noise[j])  # (ξ + m* + 2 Re δ ⟨L†⟩) L
        G.add(-fit.delta * L.dagger() * L)  # −δ L†L
        if j in field.thermal:
            G.add(-1j * L.dagger(), field.thermal[j])  # −i y L†; its partner −i y* L is a part of ξ

        for k, (b, d, nu) in enumerate(zip(row.lowering(j), fit.d, fit.nu, strict=True)):
            root = np.sqrt(abs(d))
            G.add(-nu * b.dagger() * b)  # −ν b†b
            G.add(d / root * L * b.dagger())  # (d/√|d|) L b†
            G.add(-root * L.dagger() * b)  # −√|d| L† b
            if not linear:
                G.add(root * b, field.mean[j])  # √|d| ⟨L†⟩ b
            if not linear and k in fit.displaced:
                G.add(-d / root * b.dagger(), field.mean[j])  # −(d/√|d|) ⟨L⟩ b†
    return G


# ---------------------------------------------------------------------------------------------------------------------
# 2. The generator on one tensor
# ---------------------------------------------------------------------------------------------------------------------


@inlined
def apply_mpo(tensor: np.ndarray, G: tdvp.Generator, out: np.ndarray, work: tdvp.Work) -> None:
    """out[a', n', b'] = Σ behind[w, a', a] W[w, v, n', n] ahead[v, b, b'] tensor[a, n, b].

    W is the tensor's part of the MPO (Eq. 14), and the environments `behind` and `ahead` stand for all other sites.
    A tensor without bonds sees G as one sparse matrix.
    """
    if tdvp.stands_alone(tensor):
        tdvp.contract_sparse(G.alone, tensor, out)  # (n')
    else:
        for a in range(len(tensor)):  # one a' at a time, so that the buffers stay in the processor's cache
            tdvp.contract_behind(G.behind, a, G.site.places, tensor, work.stack)  # (w, n, b)
            tdvp.contract_site(G.site, G.fed[a], work.stack, tensor.shape[1])  # (v, n', b)
            tdvp.contract_ahead(work.stack, G.fed[a], G.live[a], G.ahead, out[a])  # (n', b')


@leaf
def evolve(tensor: np.ndarray, G: tdvp.Generator, dt: float, tolerance: float, log: np.ndarray) -> None:
    """Replace `tensor` by exp(dt G) tensor.

    G is not Hermitian, which rules out Lanczos. This is a Taylor series around the mean of G, summed until a term is
    below `tolerance`. If the terms grow too large to cancel, the step is cut into pieces. A hopeless one gives NaN.
    """
    work = tdvp.buffers(G)
    pieces = 1
    done = 0
    while done < pieces:
        h = dt / pieces
        start = linalg.norm2(tensor)
        linalg.copy_into(tensor, work.term)
        linalg.copy_into(tensor, work.total)
        mean = 0j
        latest = 0.0
        for order in range(1, tdvp.MAX_ORDER):
            apply_mpo(work.term, G, work.image, work)
            log[WORK] += G.cost
            if order == 1:
                mean = linalg.inner(tensor, work.image) * (1 / start)
            latest = tdvp.add_term(work, mean, h / order)
            if not tolerance**2 < latest < tdvp.MAX_GROWTH * start:
                break

        if latest <= tolerance**2:
            tdvp.accept(work, np.exp(h * mean), tensor)
            done += 1
        elif pieces < tdvp.MAX_PIECES and np.isfinite(start):
            pieces *= 2
            done *= 2
        else:
            linalg.scale(tensor, np.nan)
            return


# ---------------------------------------------------------------------------------------------------------------------
# 3. One step, on either engine
# ---------------------------------------------------------------------------------------------------------------------


@kernel
def sweep(run: mps.MpsRun, fields: np.ndarray, whole_step: float, share: float, size: float) -> bool:
    """Advance the MPS (Eq. 13) by a step, by two-site projector splitting (Haegeman et al., PRB 94, 165116).

    The centre starts where the last sweep left it, and crosses the region. Sweeps so alternate in direction, which
    makes each pair of them symmetric and the method second order. Legs are (behind, level, ahead) in either direction.
    `share` is 1 except within the first step, and `size` is ‖Ψ‖, which the thresholds are relative to.
    """
    state = run.state
    dt = share * whole_step
    limits = splitting.scaled(state.limits, size, share, whole_step)
    tensors, blocks, log = state.tensors, state.blocks, state.log
    mpo, largest_dims, flux = state.mpo, state.largest_dims, state.flux
    first, last, direction = mps.turn_round(state)
    if min(first, last) > 0:
        mps.refresh_outside(state, fields, min(first, last))
    if abs(last - first) > 1:  # a lone pair has no environment inside the region
        mps.refresh_environments(state, fields, first, last, direction)

    centre = splitting.resize_mode(linalg.mirrored(tensors[first]), largest_dims[first], limits.level, log)
    site = tdvp.site_action(mpo, fields, first, centre.shape[1], direction)
    if first == last:  # the region is one tensor
        behind, ahead = blocks[mps.bond_ahead(last, -direction)], blocks[mps.bond_ahead(last, direction)]
        evolve(centre, tdvp.local_generator(centre, behind, site, ahead), dt, limits.series, log)

    for i in range(first, last, direction):
        j = i + direction
        bond = mps.bond_ahead(i, direction)
        behind, beyond = blocks[bond - direction], blocks[bond + direction]  # the environments of the pair (i, j)
        following = linalg.mirrored(tensors[j])
        left, n, _ = centre.shape
        _, m, right = following.shape

        if j == last or flux[bond] > limits.pair:
            # The two-site update. Merge and evolve:
            theta = linalg.merge(centre, following)  # (left, n m, right)
            pair = tdvp.pair_action(site, tdvp.site_action(mpo, fields, j, m, direction), m)
            evolve(theta, tdvp.local_generator(theta, behind, pair, beyond), dt, limits.series, log)
            if j == last:  # right is 1, and nothing is left to evolve back for
                tensors[i], centre = splitting.split_last(theta.reshape(left, n, m), limits, log)
                centre = splitting.resize_mode(centre, largest_dims[j], limits.level, log)
                break

            # Split, keeping also the directions that G is about to feed:
            theta = theta.reshape(left * n, m, right)
            isometry, narrow = splitting.factor_ahead(theta, left, limits, log)
            ahead = tdvp.extend(beyond, tdvp.site_action(mpo, fields, j, m, -direction), isometry)
            tensors[i], basis, flux[bond] = splitting.split(narrow, behind, site, ahead, limits, log)
            blocks[bond] = tdvp.extend(behind, site, tensors[i])
            centre = splitting.resize_mode(linalg.in_basis(basis, theta, m, right), largest_dims[j], limits.level, log)

            # Evolve site j back, since the next pair advances it again:
            site = tdvp.site_action(mpo, fields, j, centre.shape[1], direction)
            evolve(centre, tdvp.local_generator(centre, blocks[bond], site, beyond), -dt, limits.series, log)
        else:
            # The one-site short cut. Hardly any flux leaves this bond's bases, so they hold all that the step adds.
            ahead = blocks[bond]
            evolve(centre, tdvp.local_generator(centre, behind, site, ahead), dt, limits.series, log)
            tensors[i], basis, flux[bond] = splitting.split(centre, behind, site, ahead, limits, log)
            blocks[bond] = tdvp.extend(behind, site, tensors[i])

            # Here it is the bond matrix that evolves back:
            centre = linalg.in_basis(basis, centre, 1, centre.shape[2])  # (k, 1, old bond)
            no_site = tdvp.bond_action(site.width)
            evolve(centre, tdvp.local_generator(centre, blocks[bond], no_site, ahead), -dt, limits.series, log)
            centre = splitting.resize_mode(linalg.merge(centre, following), largest_dims[j], limits.level, log)
            site = tdvp.site_action(mpo, fields, j, centre.shape[1], direction)
    tensors[last] = centre
    state.region[0]["first_outside_environment"] = last - direction
    if not mps.at_an_end(state):
        mps.widen(state, fields, limits)
    return True


@inlined
def split_step(state: hierarchy.Hierarchy, fields: np.ndarray, dt: float, share: float, size: float) -> bool:
    """One step of the direct hierarchy (Eq. 7), among the members and the system's states that have weight.

    G = A + F + D + B. A and F act on the system alone, and only F carries a field. D damps the modes, and B links the
    members. The step is exp(hA/2) exp(h(D + F)/2) exp(hB) exp(h(D + F)/2) exp(hA/2), whose error falls as h². What F
    has off its diagonal goes with B. Returns False, with no step taken, if it needs more room or another noise.
    """
    sizes = state.sizes[0]
    sizes["waits"] = True
    if sizes["until_choice"] == 0:
        if not selection.choose_states(state):
            return False
        kept = selection.drop_members(state)  # Those whose weight is below the cutoff² leave,
        if not selection.admit_members(state, kept, fields):  # and those about to be fed as much join, empty.
            return False
        sizes["until_choice"] = selection.EVERY
    drawn, diagonal, shifts, values = step.insert_fields(state, fields)
    if not drawn:
        return False

    members = state.members.each[: sizes["members"]]
    step.turn_all(state)  # with the closing factor of the step before
    step.damp(state.psi, members, diagonal)
    step.exchange(state, fields, shifts, values)
    step.damp(state.psi, members, diagonal)
    sizes["steps"] += 1
    sizes["until_choice"] -= 1
    sizes["waits"] = False
    return True


# ---------------------------------------------------------------------------------------------------------------------
# 4. The trajectory
# ---------------------------------------------------------------------------------------------------------------------

# These five are all that the two engines do differently.
begin = by_type(mps=(mps.MpsPlan, mps.begin), hops=(hierarchy.DirectPlan, hierarchy.begin))
normalise = by_type(mps=(mps.MpsRun, mps.normalise), hops=(hierarchy.Hierarchy, hierarchy.normalise))
observe = by_type(mps=(mps.MpsRun, mps.observe), hops=(hierarchy.Hierarchy, hierarchy.observe))
advance = by_type(mps=(mps.MpsRun, sweep), hops=(hierarchy.Hierarchy, split_step))
finish = by_type(mps=(mps.MpsRun, mps.finish), hops=(hierarchy.Hierarchy, hierarchy.finish))


@inlined
def remember(memory: Memory, means: np.ndarray, feedback: Feedback, steps_done: int) -> None:
    """Take note of each ⟨L⟩, and integrate ṁ_k = −ν_k m_k + d_k ⟨L⟩ over the step that has just ended."""
    history = memory.history
    for j in range(len(history)):
        if steps_done == 0:  # there is no past, so take ⟨L⟩ to have been constant
            history[j, 0] = means[j]
            history[j, 1] = means[j]
        elif steps_done == 1:  # continue the straight line backwards
            history[j, 1] = 2 * history[j, 0] - means[j]
        history[j, 2] = history[j, 1]
        history[j, 1] = history[j, 0]
        history[j, 0] = means[j]

    if steps_done > 0:
        for k in range(len(memory.modes)):
            mode = feedback.modes[k]
            now, before = history[mode["bath"], 0], history[mode["bath"], 1]
            gain = mode["d_phi1"] * before + mode["d_phi2"] * (now - before)
            memory.modes[k] = mode["decay"] * memory.modes[k] + gain


@inlined
def set_fields(
    fields: np.ndarray, signals: np.ndarray, s: int, memory: Memory, feedback: Feedback, shifts: np.ndarray
) -> None:
    """Set each field to its average over step s: the signals, then the non-linear equation's share.

    To hold ⟨L⟩ at its present value would be first order in dt, so a parabola through the last three is continued.
    Each bath's m = δ ⟨L⟩ + Σ m_k goes into shifts[s], if there is such a row.
    """
    linalg.copy_into(signals[s], fields[1:])
    history = memory.history
    noise, mean = fields[1:], fields[1 + signals.shape[1] :]  # one of each for each bath
    for j in range(len(history)):
        coming = (23 * history[j, 0] - 16 * history[j, 1] + 5 * history[j, 2]) * (1 / 12)
        mean[j] = np.conj(coming)  # ⟨L†⟩
        noise[j] += 2 * feedback.deltas[j].real * mean[j]  # 2 Re δ ⟨L†⟩
        if s < len(shifts):
            shifts[s, j] = feedback.deltas[j] * coming
    for k in range(len(memory.modes)):
        mode = feedback.modes[k]
        j = mode["bath"]
        rise = 2 * (np.conj(mean[j]) - history[j, 0])  # of ⟨L⟩ over the step
        average = mode["phi1"] * memory.modes[k] + mode["d_phi2"] * history[j, 0] + mode["d_phi3"] * rise
        noise[j] += np.conj(average) - mode["displaced"] * average  # m*, and −m_k for a displaced mode
        if s < len(shifts):
            shifts[s, j] += average


# Beyond this ‖Ψ‖/‖ψ⁰‖, rounding in Ψ swamps ψ⁰ within a run.
LARGEST_SIZE = 1e9


@inlined
def has_run_away(size: float, memory: Memory, stretch: Stretch) -> bool:
    """Whether Ψ has outgrown ψ⁰ by more than the displacement of the modes explains, and not just for a moment.

    Any truncation is unstable for a strong mode with little damping: false weight grows in the top tiers (for HEOM,
    see Dunn, Tempelaar, Reichman, JCP 150, 184109). A mode that the system pumps is displaced by m/√|d| as well.
    """
    status = memory.status[0]
    if stretch.largest_log_size < np.inf:
        status["log_size"] += stretch.smoothing * (np.log(size) - status["log_size"])
    allowed = stretch.largest_log_size
    for k in range(len(memory.modes) if status["log_size"] > allowed else 0):
        allowed += linalg.abs2(memory.modes[k]) / stretch.feedback.modes[k]["size"] / 2
    return status["log_size"] > allowed or not size < LARGEST_SIZE  # which is true for NaN too


@leaf
def integrate(
    state: Any,
    stretch: Stretch,
    signals: np.ndarray,
    fields: np.ndarray,
    memory: Memory,
    record: Record,
    stop: np.ndarray,
) -> bool:
    """Eq. 10, on either engine. Returns whether the engine waits for something, after which it goes on where it was."""
    means, status, opening = memory.means, memory.status[0], stretch.opening
    steps = len(signals)
    stride = steps // (len(record.values) - 1)
    size = 1.0
    for s in range(max(status["measured"] - 1, 0), steps + 1):
        if s == status["measured"]:
            # The non-linear equation draws its paths with the weight ‖ψ⁰‖² already, so only the start's norm counts.
            norm, size = normalise(state)
            if len(means) == 0 or s == 0:
                status["weight"] *= norm**2
            diverged = has_run_away(size, memory, stretch) or not status["weight"] < np.inf
            if diverged or stop[0] or record.log[WORK] > record.most_work:
                break
            status["measured"] += 1

            # Expectation values in ψ⁰ (Eq. 5): each ⟨L⟩ on every step, and the observables at the output times.
            output = s // stride
            values, bonds, psi = record.values[output], record.bonds[output], record.psi[output]
            if s % stride:
                values, bonds, psi = values[:0], bonds[:0], psi[:0]
            loss_before = means[-1].real if len(means) else 0.0
            observe(state, means, values, bonds, psi)
            remember(memory, means, stretch.feedback, s)
            if len(means) and s > 0 and loss_before + means[-1].real > 0:  # loss without noise: exp(−∫ rate dt) is left
                status["weight"] *= np.exp(-stretch.dt * (loss_before + means[-1].real) / 2)
            linalg.scale(values, status["weight"])
            linalg.scale(psi, np.sqrt(status["weight"]))

        if s < steps:
            set_fields(fields, signals, s, memory, stretch.feedback, record.shifts)
            for part in range(len(opening) if s == 0 else 1):  # the MPS needs several sweeps to leave a product state
                if not advance(state, fields, stretch.dt, opening[part] if s == 0 else 1.0, size):
                    return True
    return False


def trajectory(
    plan: Any, start: Any, stretch: Stretch, signals: np.ndarray, memory: Memory, record: Record, stop: np.ndarray
) -> tuple[Any, bool]:
    """Follow one path of the noise from `start`. Returns the last state, and whether the engine waits there.

    signals[s] holds the averages of ξ, y and the drives over step s, and the disorder. The observables go into
    `record`, whose remaining rows are left alone if the trajectory diverges, runs out of work, or sees stop[0] set.
    Numba compiles this function, once for each engine, with all the kernels that it calls.
    """
    fields = np.zeros(stretch.field_count, np.complex128)
    fields[CONSTANT] = 1
    state = begin(plan, start, fields, record.log)
    waits = integrate(state, stretch, signals, fields, memory, record, stop)
    return finish(state), waits


# ---------------------------------------------------------------------------------------------------------------------
# 5. The propagator
# ---------------------------------------------------------------------------------------------------------------------

# The operations that a trajectory costs outside its steps' kernels. An operation takes about a nanosecond.
PER_CALL, PER_RANDOM_NUMBER, PER_OUTPUT = 20_000, 40, 15
PER_STEP = {"hops": 250, "mps": 3500}


def propagator(
    model: Model, t_max: float, points: int, settings: Settings, fits: Any = None, *, seed: int = 0
) -> "Propagator":
    """The whole method, as a function from an index to a Trajectory at `points` even times from 0 to `t_max`.

        one = homps.propagator(model, 10, 101, homps.Settings(method="hops", dt=0.05, modes=2, cutoff=0.01))
        sz = np.mean([one(i).values["sz"] for i in range(1000)], axis=0)

    settings: they must state dt and a truncation. Nothing here measures their bias; `solve` does. `one.settings` has
        those that were used, with a guess for any others.
    fits: a Decomposition for all baths, or one for each, in place of the fit that is made here.
    seed: one(i) depends on the seed and on i alone, and is the trajectory i of `solve` and `sample`.
    """
    if not isinstance(settings, Settings) or not defaults.states_all_but_the_fit(settings) or settings.method == "auto":
        raise ValueError("a propagator needs Settings with dt=, and with cutoff= or another truncation of one method=")
    problem = Problem(equation_of_motion, model, t_max, points)
    defaults.check_length(problem, settings)
    if fits is not None:
        settings = defaults.with_own_fits(problem, settings, fits)
    for message in defaults.check_exponentials(problem, settings.tolerance):
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    engine = "hops" if settings.method == "hops" else "mps"
    settings = defaults.completed(problem, defaults.with_noise(problem, settings), engine)
    return Propagator(problem, settings, problem.decompose(settings), checks.integer("seed", seed, 0), in_full=True)


class Diverged(ArithmeticError):
    """A trajectory did not get to its end."""


class Propagator:
    """A problem at complete settings. It holds only arrays and operators, so it can be sent to other processes.

    `in_full` says whether a trajectory also gives ψ⁰, the shifts and its last Ψ, which an average does without.
    """

    def __init__(
        self, problem: Problem, settings: Settings, fits: Sequence[Decomposition], seed: int, in_full: bool = False
    ) -> None:
        problem = problem.with_extra_quanta(settings.extra_quanta)
        model, readout = problem.model, problem.readout
        self.settings, self.decompositions, self.times, self.readout = settings, list(fits), problem.times, readout
        self.in_full, self.baths = in_full, len(model.baths)

        # The noise, on the steps of all stages.
        steps = problem.steps(settings.dt or problem.t_max)
        self.timetable = stages.Timetable(readout.stages, problem.t_max, steps)
        self.signals = Signals(problem, settings.noise, self.timetable, seed)
        self.noise_times = (np.arange(self.timetable.steps) + 0.5) * self.timetable.dt
        self.outputs = np.linspace(0, problem.t_max, steps + 1) if readout.every_step else self.times

        # The equation. A decay is a bath with no modes. The direct engine needs the form of each term, and no limit.
        fits = problem.displaced(fits, settings.noise)
        fits += [Decomposition(np.zeros(0), np.zeros(0), decay.rate / 2) for decay in model.decays]
        linear = settings.linear or readout.without_noise or not fits
        n_max, order = (settings.n_max or 1, problem.order) if settings.method == "mps" else (2, [])
        equation = equation_of_motion(model, fits, readout.loss, self.signals.fields, n_max, linear, order)

        # The engine, with what it is to measure and the kicks that it is to apply.
        self.turning = reduction.Turning(readout.frame, readout.operators)
        self.basis = reduction.basis(model, equation.moves()) if in_full else None
        basis = np.zeros((0, len(model.dims)), int) if self.basis is None else self.basis
        self.energies = readout.frame.energies(basis)
        means, kicks = [*model.couplings, readout.loss], stages.routes(readout.stages)
        shared = equation, model.state, means, self.turning.parts, kicks, basis, settings
        self.engine: Any
        if settings.method == "mps":
            self.engine = MpsEngine(*shared)
        else:
            self.engine = DirectEngine(*shared, problem.duration)

        self.plans = {}
        for route, dt in {stretch[:2] for stretch in self.timetable.stretches}:
            stretch = new_stretch([] if linear else fits, problem.spreads, dt, problem.duration)
            stretch = stretch._replace(field_count=self.signals.fields.mean.stop, opening=self.engine.opening)
            self.plans[route, dt] = self.engine.plan(dt, route), stretch
        self.memory = new_memory(stretch.feedback)
        self._compiled: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": None}

    def __call__(self, index: int, noise: Any = None) -> Trajectory:
        """Trajectory `index`. A `noise` of your own, shaped like `Trajectory.noise`, takes the place of its own."""
        index = checks.integer("a trajectory's index", index, 0)
        batch = self.batch([index], signals=None if noise is None else self.signals.with_noise(index, noise))
        if not batch.finite[0]:
            raise Diverged(
                f"trajectory {index} diverged; {defaults.against_divergence(self.decompositions, self.settings)}"
            )
        draw_noise = (
            partial(self.signals.noise, index) if noise is None else partial(np.array, np.array(noise, complex))
        )
        return Trajectory(
            index=index,
            times=self.times,
            values=named(self.readout.columns, batch.values[0]),
            psi=None if self.basis is None else batch.psi[0],
            basis=self.basis,
            state=batch.states[0],
            noise_times=self.noise_times,
            shift=batch.shifts[0, :, : self.baths],
            bond_dimensions=batch.bonds[0],
            draw_noise=draw_noise,
        )

    def batch(
        self, indices: Sequence[int], stop: Any = None, most_work: float = np.inf, signals: np.ndarray | None = None
    ) -> Batch:
        """Several trajectories, whose noise is quicker drawn together. Once stop[0] is set, only whole ones return."""
        stop = np.zeros(1, np.uint8) if stop is None else stop
        shape = len(indices), self.timetable.branches, len(self.outputs)
        values = np.full((*shape, len(self.turning.parts)), np.nan, complex)
        psi = np.zeros((*shape, len(self.energies)), complex)
        bonds = np.ones((*shape, self.engine.bonds), np.int32)
        shifts = np.zeros((len(indices), self.timetable.steps * self.in_full, len(self.signals.fields.noise)), complex)
        states = np.full(len(indices), None)
        logs = np.zeros((len(indices), LOGGED))
        logs[:, WORK] = PER_OUTPUT * (values[0].size + len(self.times) * len(self.readout.columns.names))

        components = self.signals.components(indices)
        if signals is None:
            signals = self.signals.undrawn(indices)
            needed = self.engine.fields_near(self.engine.starts)
            logs[:, WORK] += PER_RANDOM_NUMBER * self.signals.draw(signals, indices, needed)
        count = 0
        for i, component in enumerate(components.tolist()):
            arrays = zip(values[i], bonds[i], psi[i], strict=True)
            records = [Record(*each, shifts[i], logs[i], float(most_work)) for each in arrays]
            with suppress(Diverged):
                state, memory = self._follow(indices[i], component, signals[i], records, stop)
                if self.in_full:
                    norm = np.sqrt(memory.status[0]["weight"])
                    states[i] = self.engine.unpacked(state).at_rest(self.readout.frame, self.times[-1], norm)
            if stop[0] and np.isnan(values[i, -1, -1, -1]):
                break
            count += 1

        psi *= np.exp(-1j * np.outer(self.outputs, self.energies))  # out of the rotating frame
        values = self.turning.at_rest(values, self.readout.wait + self.outputs)
        table = self.readout.table(Measured(self.outputs, values, components))
        np.copyto(table.imag, 0, where=self.readout.columns.real)
        shown = slice(None, None, (len(self.outputs) - 1) // (len(self.times) - 1))
        finite = np.isfinite(table[:, -1]).all(axis=1)
        psi, bonds = psi[:, -1, shown], bonds[:, -1, shown]
        return Batch(np.array(indices), finite, table, psi, bonds, shifts, states, logs).first(count)

    def _follow(
        self, index: int, component: int, signals: np.ndarray, records: list[Record], stop: np.ndarray
    ) -> tuple[Any, Memory]:
        """Take one trajectory through the stages, and fill in a record for each branch. Returns the end of the last."""
        engine, unfilled = self.engine, iter(records)

        def kicked(held: tuple[Any, Memory], route: Route, again: bool) -> tuple[Any, Memory]:
            return engine.kicked(held[0], route, component, again), held[1]

        def advanced(held: tuple[Any, Memory], route: Route, dt: float, steps: slice) -> tuple[Any, Memory]:
            state, memory = held[0], held[1].continued()
            plan, stretch = self.plans[route, dt]
            record = next(unfilled) if len(route) == len(self.readout.stages) else records[0].without_outputs()
            waits = True
            while waits:
                arguments = plan, engine.with_room(state), stretch, signals[steps], memory, record, stop
                self._compiled = self._compiled or jit.compiled(trajectory, engine.name, arguments)
                state, waits = self._compiled(*arguments)
                if waits and not engine.lacks_room(state):  # It has come near a bath whose noise is not drawn yet.
                    numbers = self.signals.draw(signals[None], [index], engine.fields_near([state]))
                    record.log[WORK] += PER_CALL + PER_RANDOM_NUMBER * numbers
                    waits = numbers > 0
            record.log[WORK] += PER_CALL + PER_STEP[engine.name] * (steps.stop - steps.start)
            if memory.status[0]["measured"] <= steps.stop - steps.start:
                raise Diverged
            return state, memory

        return deque(self.timetable.follow((engine.starts[component], self.memory), kicked, advanced), maxlen=1)[0]


# ---------------------------------------------------------------------------------------------------------------------
# 6. The public names
# ---------------------------------------------------------------------------------------------------------------------

__all__ = ["SX", "SY", "SZ", "SIGMA_PLUS", "SIGMA_MINUS", "LOWER", "RAISE", "NUMBER", "Operator", "on_site", "units"]
__all__ += ["Spectrum", "debye", "brownian", "ohmic", "lorentzian", "undamped", "exponentials"]
__all__ += ["from_function", "from_table", "Model", "Bath", "Decay", "Drive", "Disorder", "product_state"]
__all__ += ["spin_boson", "chain", "Settings", "propagator", "Trajectory", "AccuracyWarning"]

# The method does without these, so each is loaded from its module in `homps_run` when it is first used.
OF_THE_RUN = {
    "sampling.solve": ["solve", "Interrupted", "RunFailed"],
    "sampling.single": ["sample", "Trajectories"],
    "spectra.functions": ["correlation", "absorption", "fluorescence", "pump_probe", "two_dimensional"],
    "results.result": ["Result"],
    "results.spectra": ["Correlation", "PumpProbe", "TwoDimensional"],
    "results.loading": ["load", "merge"],
    "results.figures": ["plot_fit"],
    "validation.budget": ["check", "Budget"],
    "validation.compare": ["compare"],
    "validation.heom": ["heom"],
    "readers": ["read_spectral_density", "read_matrix", "read_vectors", "TABLES"],
}
__all__ += [name for names in OF_THE_RUN.values() for name in names]


def __getattr__(name: str) -> Any:
    for module, names in OF_THE_RUN.items():
        if name in names:
            return getattr(importlib.import_module(f"homps_run.{module}"), name)
    raise AttributeError(f"module 'homps' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*{*globals(), *__all__}]
