"""The third-order response to three short pulses, as three stages of the ordinary trajectory.

A marker tells apart the sides, which all see one noise. Side 0 misses the first pulse. That pulse comes at every
output time, and each time raises side 0 into side 1 and moves the others up by one. In the end there is a side for
each t1. The second pulse opens two branches: it lowers those sides, which leaves a hole in the ground state, or it
raises side 0. The third is 1 + μ⁺ − μ⁻ on all sides. As excitons are conserved, μ⁻ then joins only those parts of two
sides that belong to the commutator. So one branch carries emission and excited-state absorption, rephasing and not.

With t1 = 0 the sides are alike, and a pump-probe spectrum needs no marker.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from homps_core import checks, operators, states
from homps_core.equation import Equation
from homps_core.operators import Operator, on_site
from homps_run import line_shapes
from homps_run.line_shapes import MAP_PADDING, on_all_sites
from homps_run.observables import Columns, Readout
from homps_run.stages import Stage
from homps_run.two_time import Functions, Spectra, columns_for, with_marker
from models import LOWER, NUMBER, RAISE, Model

KINDS = ("pump-probe", "2d")
# The probe's directions, in a frame whose first axis is the pump's. The magic angle is the mean of all three.
POLARIZATIONS = {"parallel": [0], "perpendicular": [1, 2], "magic": [0, 1, 2]}
GOLDEN = (1 + np.sqrt(5)) / 2
ONE = on_site(0, np.eye(2))


def checked_waits(name: str, waits: Any) -> np.ndarray:
    times = np.atleast_1d(checks.real_array(name, waits))
    if times.ndim > 1 or not len(times) or times.min() < 0:
        raise ValueError(f"{name} is {times.tolist()}; it must be a list of one or more times, none negative")
    if len({f"{wait:g}" for wait in times}) < len(times):
        raise ValueError(f"{name} is {times.tolist()}, which holds one time twice; give each once")
    return times


def orientations(dipoles: np.ndarray, polarization: str) -> tuple[np.ndarray, np.ndarray]:
    """Directions of the pump and of the probe, as rows. Their plain mean is the exact isotropic average.

    The pump lies along the six axes of an icosahedron, which average any product of four cosines exactly.
    """
    if not isinstance(polarization, str) or polarization not in POLARIZATIONS:
        raise ValueError(f"polarization is {polarization!r}; it must be one of {', '.join(POLARIZATIONS)}")
    if dipoles.shape[1] == 1:
        if polarization != "parallel":
            raise ValueError(f"{polarization} polarization needs the dipoles' directions; give them with shape (n, 3)")
        return np.ones((1, 1)), np.ones((1, 1))
    pairs = []
    for turn in range(3):
        for sign in (1, -1):
            axis, across = np.roll([0, sign, GOLDEN], turn) / np.hypot(1, GOLDEN), np.roll([1.0, 0, 0], turn)
            frame = axis, across, np.cross(axis, across)
            pairs += [(axis, frame[i]) for i in POLARIZATIONS[polarization]]
    pumps, probes = np.swapaxes(pairs, 0, 1)
    return pumps, probes


@dataclass(frozen=True, eq=False, kw_only=True)
class ThirdOrder(Spectra):
    weights: np.ndarray  # (orientation, axis): the probe's direction, times the sizes that the kicks lack
    order: list[int]  # the stop that each wait is

    def signals(self, values: np.ndarray, components: np.ndarray) -> np.ndarray:
        """As (trajectory, pair of sides, wait, t3): the hole less the excited branch, along the probe."""
        count, _, points, measured = values.shape
        axes = self.weights.shape[1]
        hole, excited = values.reshape(count, 2, len(self.order), points, measured // axes, axes).swapaxes(0, 1)
        along = (hole - excited).reshape(count, len(self.order) * points * measured // axes, axes)
        along = along @ self.weights[components, :, None]
        return along.reshape(hole.shape[:-1]).transpose(0, 3, 1, 2)[:, :, self.order]


@dataclass(frozen=True, eq=False, kw_only=True)
class PumpProbe(ThirdOrder, Functions):
    def functions(self, values: np.ndarray, times: np.ndarray, components: np.ndarray) -> np.ndarray:
        return self.signals(values, components)[:, 0] * np.exp(-1j * self.centre * times)


@dataclass(frozen=True, eq=False, kw_only=True)
class Maps(ThirdOrder):
    """Along t3 stand the rephasing rows, then the others. The absorptive spectra follow, two numbers in each place."""

    def table(self, values: np.ndarray, times: np.ndarray, components: np.ndarray) -> np.ndarray:
        count, points, rows = len(values), len(times), len(self.order) * len(times)
        responses = self.signals(values, components).reshape(count, 2, points, len(self.order), points).swapaxes(2, 3)
        carrier = np.exp(-(1j * self.centre + self.broadening) * times)
        responses = responses * np.array([np.outer(carrier.conj(), carrier), np.outer(carrier, carrier)])[:, None]
        rephasing, nonrephasing = np.nan_to_num(responses).swapaxes(0, 1)
        spectra = line_shapes.absorptive(rephasing, nonrephasing, times, self.centre, MAP_PADDING)
        packed = np.ascontiguousarray(spectra).reshape(count, points, rows * MAP_PADDING**2).view(complex)
        return np.concatenate([responses.reshape(count, 2 * rows, points).swapaxes(1, 2), packed], axis=2)


def _refuse_unless_excitons_are_conserved(model: Model, equation: Equation) -> None:
    if model.drives:
        raise ValueError("the pulses of this spectrum have no fixed time for a drive to refer to; leave the drives out")
    if any(operators.charge(Operator(((1.0, factors),))) != 0 for factors in equation.moves()):
        raise ValueError(
            "this spectrum needs each term of H, the baths and the disorder to conserve the number of excitons; "
            "write them with NUMBER, and with pairs of RAISE and LOWER"
        )
    if any((charge := operators.charge(decay.placed)) is None or charge > 0 for decay in model.decays):
        raise ValueError("this spectrum needs each decay to keep the number of excitons, or to lower it by one amount")


def _unit_dipoles(amplitudes: np.ndarray) -> tuple[list[Operator], np.ndarray]:
    """μ⁺ for each orientation, scaled so that the sides weigh alike; and the sizes that this takes out."""
    sizes = np.linalg.norm(amplitudes, axis=1)
    rows = [row / size if size else np.ones(len(row)) for row, size in zip(amplitudes, sizes, strict=True)]
    return [on_all_sites(row, RAISE) for row in rows], sizes


def _two_pulses(pump: list[Operator], marker: int, times: np.ndarray, waits: np.ndarray) -> tuple[Stage, Stage]:
    sides = np.eye(len(times) + 1)
    unmarked, marked = on_site(marker, np.diag(sides[0])), on_site(marker, np.diag(1 - sides[0]))
    shift = on_site(marker, np.diag(1 - sides[0, :-1], -1))
    birth = on_site(marker, np.outer(sides[1], sides[0])) / np.sqrt(len(times))  # together they weigh as side 0 does
    first = Stage([[unmarked + shift + up * birth for up in pump]], times[1:].tolist(), repeated=True)
    hole = [unmarked + up.dagger() * marked for up in pump]
    excited = [up * unmarked + marked for up in pump]
    return first, Stage([hole, excited], waits.tolist())


def _pairs_of_sides(marker: int, levels: int) -> list[Operator]:
    """With side 0 as the ket, which is rephasing, and then as the bra."""
    sides = np.eye(levels)
    rephasing = [on_site(marker, np.outer(side, sides[0])) for side in sides[1:]]
    return rephasing + [pair.dagger() for pair in rephasing]


def _map_columns(rows: int) -> Columns:
    widths = {"rephasing": rows, "nonrephasing": rows, "absorptive": rows * MAP_PADDING**2 // 2}
    names = [f"{name}/{i}" for name, width in widths.items() for i in range(width)]
    return Columns(names, [False] * len(names), [not name.startswith("absorptive") for name in names])


def measure(asked: dict[str, Any], times: np.ndarray, model: Model, equation: Equation) -> tuple[Model, Readout]:
    """The model, in the frame of the mean site energy and with a start for each orientation; and its readout."""
    _refuse_unless_excitons_are_conserved(model, equation)
    n, mu = len(model.dims), np.array(asked["dipoles"])
    carrier = sum((h[1, 1] - h[0, 0]).real for h in operators.one_site_parts(model.hamiltonian).values()) / n
    pumps, probes = orientations(mu, asked["polarization"])
    state = states.State(np.full(len(pumps), 1 / len(pumps)), len(pumps) * model.state.components)
    hamiltonian = model.hamiltonian - on_all_sites(np.full(n, carrier), NUMBER)
    model = replace(model, hamiltonian=hamiltonian, state=state, observables={"none": Operator()})

    (pump, pump_sizes), (probe, probe_sizes) = _unit_dipoles(pumps @ mu.T), _unit_dipoles(probes @ mu.T)
    weights = probes * (pump_sizes**2 * probe_sizes)[:, None]
    third = Stage([[ONE + up - up.dagger() for up in probe]])
    measured = [on_all_sites(amplitudes, LOWER) for amplitudes in mu.T]
    waits, order = np.unique(asked["waits"], return_inverse=True)
    if asked["kind"] == "pump-probe":
        stages = [Stage([(), pump], waits.tolist()), third]
        columns = columns_for({f"T={wait:g}": True for wait in asked["waits"]})
    else:
        model = with_marker(model, len(times) + 1)
        stages = [*_two_pulses(pump, n, times, waits), third]
        measured = [down * pair for pair in _pairs_of_sides(n, len(times) + 1) for down in measured]
        weights = weights * np.sqrt(len(times))
        columns = _map_columns(len(waits) * len(times))

    at_once = 2 * np.mean(np.sum((pumps @ mu.T * (probes @ mu.T)) ** 2, axis=1))  # the signal when all times are zero
    return model, (PumpProbe if asked["kind"] == "pump-probe" else Maps)(
        columns=columns,
        parts=[{0.0: operator} for operator in measured],
        loss=Operator(),
        least_size=at_once,
        stages=stages,
        request=asked,
        centre=carrier,
        broadening=asked["broadening"],
        weights=weights,
        order=order.tolist(),
    )
