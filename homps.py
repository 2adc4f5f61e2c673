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
    3. sweep                 one time step of the whole MPS
    4. trajectory            one path of the noise, on the MPS or on the hierarchy as one vector
    5. solve                 the average; then spectra and single trajectories

The names in `__all__`, here and in `models` and `fitting`, are the public interface.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

import homps_core  # noqa: F401  (first, to say so if a file of the user's hides `models` or `fitting`)
from fitting import Decomposition
from homps_core import units
from homps_core.checks import AccuracyWarning
from homps_core.compiled import linalg
from homps_core.compiled.jit import by_type, inlined, kernel, leaf
from homps_core.direct import hierarchy, selection, step
from homps_core.equation import CONSTANT, WORK, Course, Equation, Feedback, Fields, Memory, Record, Row
from homps_core.mps import splitting, tdvp
from homps_core.mps import state as mps
from homps_core.operators import Operator, on_site
from homps_core.spectral_density import Spectrum
from homps_core.states import product_state
from homps_run import __version__ as __version__
from homps_run import ensemble, figures, spectroscopy
from homps_run.arguments import Request
from homps_run.corrections import Budget
from homps_run.ensemble import Interrupted, RunFailed
from homps_run.files import PathLike
from homps_run.heom import Heom, solve_by_heom
from homps_run.loading import load, merge
from homps_run.parallel import Progress
from homps_run.problem import Method, Problem
from homps_run.readers import TABLES, read_matrix, read_spectral_density, read_vectors
from homps_run.reference import compare
from homps_run.results import Result, Trajectories
from homps_run.settings import Settings
from homps_run.spectra import Correlation, PumpProbe, TwoDimensional

# isort: off
from models import LOWER, NUMBER, RAISE, SIGMA_MINUS, SIGMA_PLUS, SX, SY, SZ, Bath, Decay, Disorder, Drive, Model
from models import brownian, chain, debye, exponentials, from_function, from_table, lorentzian, ohmic, spin_boson
from models import undamped

__all__ = ["SX", "SY", "SZ", "SIGMA_PLUS", "SIGMA_MINUS", "LOWER", "RAISE", "NUMBER", "Operator", "on_site", "units"]
__all__ += ["Spectrum", "debye", "brownian", "ohmic", "lorentzian", "undamped", "exponentials"]
__all__ += ["from_function", "from_table", "read_spectral_density", "read_matrix", "read_vectors", "TABLES"]
__all__ += ["Model", "Bath", "Decay", "Drive", "Disorder", "product_state", "spin_boson", "chain"]
__all__ += ["Settings", "solve", "correlation", "absorption", "fluorescence", "sample", "check", "plot_fit"]
__all__ += ["pump_probe", "two_dimensional", "PumpProbe", "TwoDimensional", "heom", "compare"]
__all__ += ["Result", "Correlation", "Trajectories", "Budget", "load", "merge"]
__all__ += ["AccuracyWarning", "Interrupted", "RunFailed"]


# ---------------------------------------------------------------------------------------------------------------------
# 1. The equation of motion
# ---------------------------------------------------------------------------------------------------------------------


def equation_of_motion(
    model: Model, fits: Sequence[Decomposition], loss: Operator, field: Fields, n_max: int, linear: bool
) -> Equation:
    """The generator G of ∂Ψ = G(t) Ψ: −i times the paper's Eq. 11, with its non-linear replacements.

    Each bath has α(t) = Σ_k d_k e^{−ν_k t} plus a fast remainder of integral δ, and for each exponential one mode b_k
    with up to `n_max` quanta. All that depends on time is a number, called a field, which multiplies an operator. So
    both engines are built once from this list, and a new term is one new line in it.

    A decay is a bath with no modes. Those that need no noise are not in `model`, and `loss` is their Σ Γ L†L.
    """
    row = Row(model.dims, model.couplings, [len(fit.d) for fit in fits], n_max)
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

        for b, d, nu in zip(row.lowering(j), fit.d, fit.nu, strict=True):
            root = np.sqrt(abs(d))
            G.add(-nu * b.dagger() * b)  # −ν b†b
            G.add(d / root * L * b.dagger())  # (d/√|d|) L b†
            G.add(-root * L.dagger() * b)  # −√|d| L† b
            if not linear:
                G.add(root * b, field.mean[j])  # √|d| ⟨L†⟩ b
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
# 3. The sweep
# ---------------------------------------------------------------------------------------------------------------------


@kernel
def sweep(run: mps.MpsRun, fields: np.ndarray, whole_step: float, share: float, size: float) -> bool:
    """Advance the MPS (Eq. 13) by a step, by two-site projector splitting (Haegeman et al., PRB 94, 165116).

    The centre starts where the last sweep left it, and crosses the window. Sweeps so alternate in direction, which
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
    if abs(last - first) > 1:  # a lone pair has no environment inside the window
        mps.refresh_environments(state, fields, first, last, direction)

    centre = splitting.resize_mode(linalg.mirrored(tensors[first]), largest_dims[first], limits.level, log)
    site = tdvp.site_action(mpo, fields, first, centre.shape[1], direction)
    if first == last:  # the window is one tensor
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
            isometry, narrow = splitting.factor_ahead(theta, left, limits)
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
    state.window[0]["first_outside_environment"] = last - direction
    if not mps.at_an_end(state):
        mps.widen(state, fields, limits)
    return True


# ---------------------------------------------------------------------------------------------------------------------
# 4. The trajectory
# ---------------------------------------------------------------------------------------------------------------------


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
        if not selection.admit_members(state, kept):  # and those that are about to be fed as much join, empty.
            return False
        sizes["until_choice"] = selection.EVERY
    if not step.insert_fields(state, fields):
        return False

    step.turn_all(state)  # with the closing factor of the step before
    step.damp(state)
    step.exchange(state, fields)
    step.damp(state)
    sizes["steps"] += 1
    sizes["until_choice"] -= 1
    sizes["waits"] = False
    return True


# These five are all that the two engines do differently.
begin = by_type({mps.MpsPlan: mps.begin, hierarchy.DirectPlan: hierarchy.begin})
normalise = by_type({mps.MpsRun: mps.normalise, hierarchy.Hierarchy: hierarchy.normalise})
observe = by_type({mps.MpsRun: mps.observe, hierarchy.Hierarchy: hierarchy.observe})
advance = by_type({mps.MpsRun: sweep, hierarchy.Hierarchy: split_step})
finish = by_type({mps.MpsRun: mps.finish, hierarchy.Hierarchy: hierarchy.finish})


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
def set_fields(fields: np.ndarray, signals: np.ndarray, s: int, memory: Memory, feedback: Feedback) -> None:
    """Set each field to its average over step s: the signals, then the non-linear equation's share.

    To hold ⟨L⟩ at its present value would be first order in dt, so a parabola through the last three is continued.
    """
    linalg.copy_into(signals[s], fields[1:])
    history = memory.history
    noise, mean = fields[1:], fields[1 + signals.shape[1] :]  # one of each for each bath
    for j in range(len(history)):
        coming = (23 * history[j, 0] - 16 * history[j, 1] + 5 * history[j, 2]) * (1 / 12)
        mean[j] = np.conj(coming)  # ⟨L†⟩
        noise[j] += feedback.friction[j] * mean[j]  # 2 Re δ ⟨L†⟩
    for k in range(len(memory.modes)):
        mode = feedback.modes[k]
        j = mode["bath"]
        rise = 2 * (np.conj(mean[j]) - history[j, 0])  # of ⟨L⟩ over the step
        average = mode["phi1"] * memory.modes[k] + mode["d_phi2"] * history[j, 0] + mode["d_phi3"] * rise
        noise[j] += np.conj(average)  # m*


# Beyond this ‖Ψ‖/‖ψ⁰‖, rounding in Ψ swamps ψ⁰ within a run.
LARGEST_SIZE = 1e9


@inlined
def has_run_away(size: float, memory: Memory, course: Course) -> bool:
    """Whether Ψ has outgrown ψ⁰ by more than the displacement of the modes explains, and not just for a moment.

    Any truncation is unstable for a strong mode with little damping: false weight grows in the top tiers (for HEOM,
    see Dunn, Tempelaar, Reichman, JCP 150, 184109). A mode that the system pumps is displaced by m/√|d| as well.
    """
    status = memory.status[0]
    if course.largest_log_size < np.inf:
        status["log_size"] += course.smoothing * (np.log(size) - status["log_size"])
    allowed = course.largest_log_size
    for k in range(len(memory.modes) if status["log_size"] > allowed else 0):
        allowed += linalg.abs2(memory.modes[k]) / course.feedback.modes[k]["size"] / 2
    return status["log_size"] > allowed or not size < LARGEST_SIZE  # which is true for NaN too


@leaf
def integrate(
    state: Any,
    course: Course,
    signals: np.ndarray,
    fields: np.ndarray,
    memory: Memory,
    record: Record,
    stop: np.ndarray,
) -> bool:
    """Eq. 10, on either engine. Returns whether the engine waits for something, after which it goes on where it was."""
    means, status, opening = memory.means, memory.status[0], course.opening
    steps = len(signals)
    stride = steps // (len(record.values) - 1)
    size = 1.0
    for s in range(max(status["measured"] - 1, 0), steps + 1):
        if s == status["measured"]:
            # The non-linear equation draws its paths with the weight ‖ψ⁰‖² already, so only the start's norm counts.
            norm, size = normalise(state)
            if course.linear or s == 0:
                status["weight"] *= norm**2
            diverged = has_run_away(size, memory, course) or not status["weight"] < np.inf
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
            remember(memory, means, course.feedback, s)
            if len(means) and s > 0 and loss_before + means[-1].real > 0:  # loss without noise: exp(−∫ rate dt) is left
                status["weight"] *= np.exp(-course.dt * (loss_before + means[-1].real) / 2)
            linalg.scale(values, status["weight"])
            linalg.scale(psi, np.sqrt(status["weight"]))

        if s < steps:
            set_fields(fields, signals, s, memory, course.feedback)
            for part in range(len(opening) if s == 0 else 1):  # the MPS needs several sweeps to leave a product state
                if not advance(state, fields, course.dt, opening[part] if s == 0 else 1.0, size):
                    return True
    return False


def trajectory(
    plan: Any, start: Any, course: Course, signals: np.ndarray, memory: Memory, record: Record, stop: np.ndarray
) -> tuple[Any, bool]:
    """Follow one path of the noise from `start`. Returns the last state, and whether the engine waits there.

    signals[s] holds the averages of ξ, y and the drives over step s, and the disorder. The observables go into
    `record`, whose remaining rows are left alone if the trajectory diverges, runs out of work, or sees stop[0] set.
    Numba compiles this function, once for each engine, with all the kernels that it calls.
    """
    fields = np.zeros(course.field_count, np.complex128)
    fields[CONSTANT] = 1
    state = begin(plan, start, fields, record.log)
    waits = integrate(state, course, signals, fields, memory, record, stop)
    return finish(state), waits


METHOD = Method(equation_of_motion, trajectory)


# ---------------------------------------------------------------------------------------------------------------------
# 5. Many trajectories
# ---------------------------------------------------------------------------------------------------------------------


def solve(
    model: Model,
    t_max: float,
    trajectories: int | None = None,
    *,
    points: int = 101,
    settings: Settings | None = None,
    seed: int | None = None,
    target_error: float | None = None,
    time_limit: float | None = None,
    levels: bool = True,
    workers: int | None = None,
    executor: Executor | None = None,
    shard: tuple[int, int] | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    progress: bool | Callable[[str], None] = True,
    notes: dict[str, Any] | None = None,
) -> Result:
    """Average trajectories of `model` at `points` even times from 0 to `t_max`.

    trajectories: how many; by default 1000. With `target_error` it is only an upper limit.
    settings: the numerical settings; any that are left out are chosen for the tolerance.
    seed: by default 0. Trajectory i depends on the seed and on i alone.
    target_error: go on until the largest standard error is below this.
    time_limit: return what there is after this many seconds of wall time.
    levels: whether a target may be reached with mostly cheap trajectories, which a few pairs correct to the top rung.
    workers: how many trajectories run at once; by default one for each available core.
    executor: any concurrent.futures.Executor, in place of the threads.
    shard: (I, N) runs only the trajectories I, I + N, I + 2N, ...; `merge` pools the files.
    checkpoint: an .npz file, written about every 30 s. An earlier file of that name is moved aside.
    resume: continue the checkpoint instead, if it exists, with its own seed and settings.
    progress: show the chosen settings and a progress bar. A function receives the messages instead.
    notes: numbers and strings of your own, which the result keeps as `notes`.
    """
    problem = Problem(METHOD, model, t_max, points)
    request = Request(
        trajectories=trajectories,
        settings=settings,
        seed=seed,
        target_error=target_error,
        time_limit=time_limit,
        levels=levels,
        workers=workers,
        executor=executor,
        shard=shard,
        checkpoint=checkpoint,
        resume=resume,
        progress=progress,
        notes=notes,
    )
    return ensemble.run(problem, request)


def correlation(
    model: Model,
    a: Any,
    b: Any,
    t_max: float,
    wait: float = 0.0,
    *,
    broadening: float = 0.0,
    points: int | None = None,
    **options: Any,
) -> Correlation:
    """C(t) = ⟨A(wait + t) B(wait)⟩ from the model's initial state, with the baths' memory kept across the wait.

    a, b: matrices or Operators.
    broadening: C is multiplied by e^{−broadening t}, which adds this half width to each line.
    points: the output times; by default as many as the spectrum needs.
    options: the other arguments of `solve`.
    """
    asked = spectroscopy.general(model, a, b, wait)
    return spectroscopy.run(METHOD, model, asked, t_max, broadening, points, Request(**options))


def absorption(
    model: Model,
    t_max: float,
    dipoles: Any = None,
    *,
    positions: Any = None,
    axis: Any = None,
    broadening: float = 0.0,
    points: int | None = None,
    **options: Any,
) -> Correlation:
    """C(t) = Σ μ_j·μ_k ⟨a_j(t) a_k†(0)⟩ from the ground state. Without static disorder it takes one trajectory.

    dipoles: of shape (n,) or (n, 3); by default all are 1.
    positions: adds the circular dichroism; by default the model's, if it has any and the dipoles are vectors.
    axis: three numbers; adds the linear dichroism.
    The other arguments are those of `correlation`.
    """
    asked = spectroscopy.optical("absorption", model, dipoles, positions, axis, 0.0)
    return spectroscopy.run(METHOD, model, asked, t_max, broadening, points, Request(**options))


def fluorescence(
    model: Model,
    t_max: float,
    dipoles: Any = None,
    wait: float | None = None,
    *,
    positions: Any = None,
    axis: Any = None,
    broadening: float = 0.0,
    points: int | None = None,
    **options: Any,
) -> Correlation:
    """C(t) = Σ μ_j·μ_k ⟨a_j†(wait) a_k(wait + t)⟩ from the model's excited start. By default, wait = t_max.

    It warns if the state is plainly still relaxing at `wait`. The other arguments are those of `absorption`.
    """
    asked = spectroscopy.optical("fluorescence", model, dipoles, positions, axis, t_max if wait is None else wait)
    return spectroscopy.run(METHOD, model, asked, t_max, broadening, points, Request(**options))


def two_dimensional(
    model: Model,
    t_max: float,
    dipoles: Any = None,
    waits: Any = (0,),
    *,
    points: int | None = None,
    broadening: float = 0.0,
    polarization: str = "parallel",
    **options: Any,
) -> TwoDimensional:
    """Bleach + stimulated emission − excited-state absorption of molecules that start in the ground state.

    One molecule without a bath gives 2μ⁴ e^{±iεt1 − iεt3}, with + for rephasing. Both t1 and t3 run up to `t_max`.

    dipoles: of shape (n,), or (n, 3) for the average over all orientations; by default all are 1.
    waits: the times between the second pulse and the third.
    points: of t1 and of t3; by default as many as the spectrum needs.
    broadening: the responses are multiplied by e^{−broadening (t1 + t3)}.
    polarization: of the last pulse and the signal against the first two: "parallel", "perpendicular" or "magic".
    options: the other arguments of `solve`.
    """
    asked = spectroscopy.third_order("2d", model, dipoles, waits, polarization)
    return spectroscopy.run(METHOD, model, asked, t_max, broadening, points, Request(**options))


def pump_probe(
    model: Model,
    t_max: float,
    dipoles: Any = None,
    waits: Any = (0,),
    *,
    points: int | None = None,
    broadening: float = 0.0,
    polarization: str = "parallel",
    **options: Any,
) -> PumpProbe:
    """The row t1 = 0 of `two_dimensional`, with the same arguments and at a small part of the cost."""
    asked = spectroscopy.third_order("pump-probe", model, dipoles, waits, polarization)
    return spectroscopy.run(METHOD, model, asked, t_max, broadening, points, Request(**options))


def sample(
    model: Model,
    t_max: float,
    trajectories: int | Sequence[int] = 1,
    *,
    points: int = 101,
    settings: Settings | None = None,
    seed: int | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> Trajectories:
    """Single trajectories with their noise: this many, or those with these indices. `solve` averages the same ones."""
    request = Request(settings=settings, seed=seed, workers=workers, progress=progress)
    return ensemble.sample(Problem(METHOD, model, t_max, points), trajectories, request)


def check(
    model: Model,
    result: Result | Correlation | TwoDimensional,
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | Callable[[str], None] = False,
) -> Budget:
    """Refine each setting of `result` in turn, on the same noise, and report the bias that it leaves."""
    t_max, points = float(result.grid[-1]), len(result.grid)
    if "two_time" in result.problem:
        problem = spectroscopy.problem_for(METHOD, model, result.problem["two_time"], t_max, points)
    else:
        problem = Problem(METHOD, model, t_max, points)
    return ensemble.check(problem, result, Request(workers=workers, executor=executor, progress=progress))


def heom(
    model: Model,
    t_max: float,
    points: int = 101,
    tolerance: float = 0.001,
    *,
    progress: bool | Callable[[str], None] = True,
) -> Heom:
    """The model's observables from QuTiP's HEOM, for `compare` and `Result.plot`.

    The depth and the baths' expansions are raised until the curves change by less than `tolerance`.
    """
    return solve_by_heom(model, t_max, points, tolerance, Progress(progress).say)


def plot_fit(decomposition: Decomposition) -> Any:
    """A Matplotlib figure of a fit from the `fitting` module, with its errors in time and in frequency."""
    return figures.fit(decomposition)
