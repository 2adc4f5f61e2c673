"""One HOMPS trajectory, from the initial state to the last output, in a single compiled call.

Only a window of sites is swept. Outside it the state is still the initial product, which no term of G that lies
wholly out there can change. The window widens as soon as the terms that cross its edge carry any flux to speak of.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from homps_core import jit, measure
from homps_core import mpo as mpo_builder
from homps_core.equation import Equation, Feedback, update_fields
from homps_core.jit import kernel
from homps_core.local import Block, extend, site_action
from homps_core.measure import Physical, Strings, expectations, project
from homps_core.mpo import Mpo
from homps_core.operators import Factors, State
from homps_core.sweep import Chain, Limits, sweep
from homps_core.tensors import abs2, norm2, scale

FIRST_STEP = (0.0, 0.0, 0.125, 0.125, 0.25, 0.5)  # sweeps that open the bonds of a product state, in units of dt


class Start(NamedTuple):
    """A left-canonical initial MPS in one flat array, and the first window."""

    data: np.ndarray
    shapes: np.ndarray
    low: int
    high: int


class Plan(NamedTuple):
    """All that the trajectories of a run share."""

    mpo: Mpo
    strings: Strings  # each bath's L, then the products that make up the observables
    feedback: Feedback
    sites: np.ndarray  # the position of each system site, then the length of the row
    levels: np.ndarray
    field_count: int
    dt: float
    linear: bool
    limits: Limits


class Engine:
    """Propagates the hierarchy as an MPS.

    A bond keeps each direction that holds more than `cutoff`, or will after one more step. The other thresholds
    are tied to it, so that lowering it refines them all; their ratios bear on the time more than on the error.
    """

    def __init__(
        self,
        equation: Equation,
        state: State,
        strings: Sequence[Factors],
        dt: float,
        linear: bool,
        cutoff: float,
        max_bond: int | None,
    ) -> None:
        dims, cutoff = equation.dims, max(cutoff, 1e-14)
        mpo = mpo_builder.build(equation.terms, dims, equation.operators, 0.01 * cutoff / dt)
        levels = np.array(dims)
        levels[equation.sites] = 0
        limits = Limits(cutoff, cutoff / dt, 4 * cutoff / dt, 5 * cutoff, min(cutoff / 4, 3e-5), max_bond or 2**30)
        self.plan = Plan(
            mpo,
            measure.pack(strings),
            equation.feedback,
            np.r_[equation.sites, len(dims)],
            levels,
            1 + len(equation.operators),
            dt,
            linear,
            limits,
        )
        self.starts = [_start(equation, tensors) for tensors in state.components]
        self.bonds = len(dims) - 1

    def run(
        self,
        component: int,
        signals: np.ndarray,
        values: np.ndarray,
        bonds: np.ndarray,
        log: np.ndarray,
        stop: np.ndarray,
    ) -> bool:
        return bool(jit.call(trajectory, self.plan, self.starts[component], signals, values, bonds, log, stop))


def _start(equation: Equation, system: list[np.ndarray]) -> Start:
    ends, tensors = np.r_[equation.sites, len(equation.dims)], []
    for tensor, count in zip(system, np.diff(ends) - 1, strict=True):
        tensors += [tensor] + count * [np.einsum("ab,n->anb", np.eye(tensor.shape[2]), [1, 0])]

    def annihilates(position: int, matrix: np.ndarray) -> bool:
        return not np.any(matrix[:, : tensors[position].shape[1]] @ tensors[position])

    every = [factors for c, factors in equation.terms if c] + [(factor,) for factor in equation.operators]
    spans = [(f[0][0], f[-1][0]) for f in every if not any(annihilates(*factor) for factor in f)]
    spans += [(i, i) for i, t in enumerate(tensors) if t.shape[0] > 1 or t.shape[2] > 1]
    marks = (min(end for _, end in spans), max(begin for begin, _ in spans)) if spans else (0, 0)
    first, last = np.searchsorted(ends, sorted(marks), "right") - 1
    data = np.concatenate([t.ravel() for t in tensors], dtype=complex)
    return Start(data, np.array([t.shape for t in tensors]), int(ends[first]), int(ends[last + 1] - 1))


@kernel
def unpack(plan: Plan, start: Start, fields: np.ndarray, log: np.ndarray) -> Chain:
    """The initial chain, with the environments of the sites outside the window."""
    tensors, offset = [], 0
    for i in range(len(start.shapes)):
        left, n, right = start.shapes[i, 0], start.shapes[i, 1], start.shapes[i, 2]
        tensors.append(start.data[offset : offset + left * n * right].copy().reshape(left, n, right))
        offset += left * n * right
    nothing = Block(np.zeros((2, 1, 1), np.complex128), np.zeros((2, 1)))
    nothing.operators[0, 0, 0] = 1
    blocks = [nothing] * (len(tensors) + 1)
    for direction, end, edge in ((1, 0, start.low), (-1, len(tensors) - 1, start.high)):
        front = (direction + 1) // 2
        for i in range(end, edge, direction):
            action = site_action(plan.mpo, fields, i, tensors[i].shape[1], direction)
            blocks[i + front] = extend(blocks[i + 1 - front], action, tensors[i])
    return Chain(tensors, blocks, plan.levels, np.full(len(blocks), np.inf), log)


@kernel
def widen(chain: Chain, mpo: Mpo, fields: np.ndarray, first: int, edge: int, direction: int, threshold: float) -> int:
    """Move the centre outwards, by whole molecules, until less than `threshold` flows across the edge beside it."""
    tensors, front, before = chain.tensors, (direction + 1) // 2, edge - direction
    norm, block = np.sqrt(norm2(tensors[edge])), chain.blocks[edge + 1 - front]
    scale(tensors[edge], complex(1 / norm))
    if edge != first:  # a sweep leaves out its last environment
        action = site_action(mpo, fields, before, tensors[before].shape[1], direction)
        block = extend(chain.blocks[before + 1 - front], action, tensors[before])
    while 0 < edge + front < len(tensors):
        block = extend(block, site_action(mpo, fields, edge, tensors[edge].shape[1], direction), tensors[edge])
        flux = 0.0
        for w in range(2, len(block.leak)):
            flux += (block.leak[w, 0] + abs2(block.operators[w, 0, 0])) * chain.blocks[edge + front].leak[w, 0]
        if chain.levels[edge + front] == 0 and norm * np.sqrt(flux) < threshold:
            break
        edge += direction
    scale(tensors[edge], complex(norm))
    return edge


@kernel
def scaled(base: Limits, size: float, share: float, dt: float) -> Limits:
    """The thresholds for a sweep over share × dt, when ‖Ψ‖ = size and ‖ψ⁰‖ = 1. None falls below rounding."""
    unit, floor = min(size, 10.0), 1e-14 * size  # bonds are cut relative to ‖Ψ‖, unless ψ⁰ is a small part of it
    drop, admit = max(unit * share * base.drop, floor), max(unit * base.admit, floor / dt)
    return Limits(drop, admit, unit * base.pair, base.level, max(base.series, floor / 10), base.max_bond)


@kernel
def trajectory(
    plan: Plan,
    start: Start,
    signals: np.ndarray,
    values: np.ndarray,
    bonds: np.ndarray,
    log: np.ndarray,
    stop: np.ndarray,
) -> bool:
    """Fill values (output, string) and bonds (output, bond). False if it diverged, or if stop[0] was set."""
    baths = len(plan.feedback.friction)
    means, history = np.zeros(baths, np.complex128), np.zeros((baths, 3), np.complex128)
    memory, fields = np.zeros(len(plan.feedback.bath), np.complex128), np.zeros(plan.field_count, np.complex128)
    fields[0] = 1
    chain = unpack(plan, start, fields, log)
    tensors = chain.tensors
    system = [tensors[plan.sites[s]] for s in range(len(plan.sites) - 1)]
    psi = Physical(system, system.copy(), system.copy())
    first, last, direction = start.low, start.high, 1  # of the latest sweep, which left the centre at `last`
    weight, stride = 1.0, len(signals) // (len(values) - 1)

    for step in range(len(signals) + 1):
        norm = project(psi, tensors, plan.sites, min(first, last), max(first, last), direction < 0)
        scale(tensors[last], complex(1 / norm))
        size = np.sqrt(norm2(tensors[last]))
        weight *= norm**2 if plan.linear else 1.0
        if not (size < 1e9 and weight < np.inf) or stop[0]:  # written so that NaN fails too
            return False
        if step % stride == 0:
            expectations(psi, plan.strings, values[step // stride])
            for i in range(values.shape[1] if plan.linear else 0):
                values[step // stride, i] *= weight
            for i in range(min(first, last), max(first, last)):
                bonds[step // stride, i] = tensors[i].shape[1 + direction]
        if step == len(signals):
            break

        if step % stride:
            expectations(psi, plan.strings, means)
        else:
            for j in range(baths):
                means[j] = values[step // stride, j]
        update_fields(plan.feedback, step, signals, means, history, memory, fields)
        for part in range(len(FIRST_STEP) if step == 0 else 1):
            share = FIRST_STEP[part] if step == 0 else 1.0
            limits = scaled(plan.limits, size, share, plan.dt)
            first, last, direction = last, first, -direction
            sweep(chain, plan.mpo, fields, first, last, direction, share * plan.dt, limits)
            if last != (len(tensors) - 1 if direction > 0 else 0):
                last = widen(chain, plan.mpo, fields, first, last, direction, 0.1 * limits.admit)
    return True
