"""The third-order response to three short pulses, as three stages of the ordinary trajectory.

A response pairs a wave function that the first pulse has acted on with one that it has missed. A marker tells these
copies apart, and all of them see one noise. Copy 0 misses the first pulse. That pulse comes at every output time, and
each time raises copy 0 into copy 1 and moves the others up by one. In the end there is a copy for each t1. The second
pulse opens two branches: it lowers those copies, which leaves a hole in the ground state, or it raises copy 0. The
third is 1 + μ⁺ − μ⁻ on all copies. As excitons are conserved, μ⁻ then joins only those parts of two copies that belong
to the commutator. So one branch carries emission and excited-state absorption, rephasing and not.

With t1 = 0 the copies are alike, and a pump-probe spectrum needs no marker.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from homps_core.model import operators, states
from homps_core.model.operators import Operator, on_site
from homps_core.path.equation import Equation
from homps_core.path.readout import Columns, Measured, Readout
from homps_core.path.reduction import Frame
from homps_core.path.stages import Stage
from homps_run.results import transforms
from homps_run.results.transforms import MAP_PADDING
from homps_run.spectra.dipoles import on_all_sites, orientations
from homps_run.spectra.two_time import Request, columns_for, with_marker, with_spectra
from models import LOWER, RAISE, Model

MOST_MAP_POINTS = 201  # the marker's operators then take a quarter of a gigabyte
MOST_MAP_VALUES = 500_000  # waits × t1 × t3; the running sums of a rung then take half a gigabyte


class Pulses(NamedTuple):
    """What both spectra share. Each orientation of the pulses is a component of the initial state."""

    model: Model  # in the frame of the mean site energy
    frame: Frame
    carrier: float  # that energy
    pump: list[Operator]  # μ⁺ for each orientation
    third: Stage
    dipoles: list[Operator]  # μ⁻ along each axis
    weights: np.ndarray  # (orientation, axis): the probe's direction, times the sizes that the kicks lack
    waits: list[float]  # in rising order
    order: np.ndarray  # which of those each of the user's is
    size: float  # of the signal when all times are zero

    def readout(self, request: Request, view: dict[str, Any], **rest: Any) -> Readout:
        return Readout(frame=self.frame, least_size=self.size, request=request, view=view, **rest)


def _pulses(request: Request, model: Model, equation: Equation) -> Pulses:
    _refuse_unless_excitons_are_conserved(model, equation)
    mu = np.array(request["dipoles"])
    any_pulse = on_all_sites(np.ones(len(mu)), RAISE)
    frame = Frame(model, equation.moves(), (), [any_pulse])
    (carrier,) = frame.parts(any_pulse)
    pumps, probes = orientations(mu, request["polarization"])
    state = states.State(np.full(len(pumps), 1 / len(pumps)), len(pumps) * model.state.components)
    model = replace(frame.rotated(model), state=state, observables={"none": Operator()})

    (pump, pump_sizes), (probe, probe_sizes) = _unit_dipoles(pumps @ mu.T), _unit_dipoles(probes @ mu.T)
    waits, order = np.unique(request["waits"], return_inverse=True)
    return Pulses(
        model=model,
        frame=frame,
        carrier=carrier,
        pump=pump,
        third=Stage([[on_site(0, np.eye(2)) + up - up.dagger() for up in probe]]),
        dipoles=[on_all_sites(amplitudes, LOWER) for amplitudes in mu.T],
        weights=probes * (pump_sizes**2 * probe_sizes)[:, None],
        waits=waits.tolist(),
        order=order,
        size=2 * np.mean(np.sum((pumps @ mu.T * (probes @ mu.T)) ** 2, axis=1)),
    )


def _signals(weights: np.ndarray, order: np.ndarray, measured: Measured) -> np.ndarray:
    """As (trajectory, pair of copies, wait, t3): the hole less the excited branch, along the probe."""
    count, _, points, operators = measured.values.shape
    axes = weights.shape[1]
    hole, excited = measured.values.reshape(count, 2, len(order), points, operators // axes, axes).swapaxes(0, 1)
    along = (hole - excited).reshape(count, -1, axes) @ weights[measured.components, :, None]
    return along.reshape(hole.shape[:-1]).transpose(0, 3, 1, 2)[:, :, order]


def pump_probe(
    request: Request, view: dict[str, Any], model: Model, equation: Equation, times: np.ndarray
) -> tuple[Model, Readout]:
    pulses = _pulses(request, model, equation)
    view = {"centre": pulses.carrier} | view
    # The pulses are applied in the frame, without their phases, so the signal's own phase starts with the last one.
    weights = pulses.weights * np.exp(1j * pulses.carrier * pulses.waits[-1])
    return pulses.model, pulses.readout(
        request,
        view,
        columns=columns_for({f"T={wait:g}": True for wait in request["waits"]}),
        table=partial(_pump_probe_table, weights, pulses.order, request["broadening"], view["centre"]),
        operators=pulses.dipoles,
        stages=[Stage([(), pulses.pump], pulses.waits), pulses.third],
    )


def _pump_probe_table(
    weights: np.ndarray, order: np.ndarray, broadening: float, centre: float, measured: Measured
) -> np.ndarray:
    return with_spectra(broadening, centre, _signals(weights, order, measured)[:, 0], measured.times)


def maps(
    request: Request, view: dict[str, Any], model: Model, equation: Equation, times: np.ndarray
) -> tuple[Model, Readout]:
    points, waits = len(times), len(request["waits"])
    if points > MOST_MAP_POINTS or waits * points**2 > MOST_MAP_VALUES:
        raise ValueError(
            f"the spectrum has {waits} x {points} x {points} times, and the limits are {MOST_MAP_POINTS} on an axis "
            f"and {MOST_MAP_VALUES:,} in all; check the units, or give fewer waits, a shorter t_max= or fewer points="
        )
    pulses, marker = _pulses(request, model, equation), len(model.dims)
    view = {"centre": pulses.carrier} | view

    levels = np.eye(points + 1)
    missed, hit = on_site(marker, np.diag(levels[0])), on_site(marker, np.diag(1 - levels[0]))
    shift = on_site(marker, np.diag(1 - levels[0, :-1], -1))
    birth = on_site(marker, np.outer(levels[1], levels[0])) / np.sqrt(points)  # together they weigh as copy 0 does
    first = Stage([[missed + shift + up * birth for up in pulses.pump]], times[1:].tolist(), repeated=True)
    hole = [missed + up.dagger() * hit for up in pulses.pump]
    excited = [up * missed + hit for up in pulses.pump]

    rephasing = [on_site(marker, np.outer(level, levels[0])) for level in levels[1:]]  # with copy 0 as the ket
    pairs = rephasing + [pair.dagger() for pair in rephasing]
    weights = pulses.weights * np.sqrt(points) * np.exp(1j * pulses.carrier * (times[-1] + pulses.waits[-1]))
    widths = {"rephasing": 1, "nonrephasing": 1, "absorptive": MAP_PADDING**2 // 2}
    names = [f"{name}/{i}" for name, width in widths.items() for i in range(width * waits * points)]
    return with_marker(pulses.model, points + 1), pulses.readout(
        request,
        view,
        columns=Columns(names, [False] * len(names), [not name.startswith("absorptive") for name in names]),
        table=partial(_map_table, weights, pulses.order, request["broadening"], pulses.carrier, view["centre"]),
        operators=[down * pair for pair in pairs for down in pulses.dipoles],
        stages=[first, Stage([hole, excited], pulses.waits), pulses.third],
    )


def _map_table(
    weights: np.ndarray, order: np.ndarray, broadening: float, carrier: float, centre: float, measured: Measured
) -> np.ndarray:
    """Along t3 stand the rephasing rows, then the others. The absorptive spectra follow, two numbers in each place."""
    times = measured.times
    count, points, rows = len(measured.values), len(times), len(order) * len(times)
    responses = _signals(weights, order, measured).reshape(count, 2, points, len(order), points).swapaxes(2, 3)
    in_t1, in_t3 = np.exp(-(1j * carrier + broadening) * times), np.exp(-broadening * times)
    responses = responses * np.array([np.outer(in_t1.conj(), in_t3), np.outer(in_t1, in_t3)])[:, None]
    rephasing, nonrephasing = np.nan_to_num(responses).swapaxes(0, 1)
    spectra = transforms.absorptive(rephasing, nonrephasing, times, centre, MAP_PADDING)
    packed = np.ascontiguousarray(spectra).reshape(count, points, rows * MAP_PADDING**2).view(complex)
    return np.concatenate([responses.reshape(count, 2 * rows, points).swapaxes(1, 2), packed], axis=2)


def _refuse_unless_excitons_are_conserved(model: Model, equation: Equation) -> None:
    if model.drives:
        raise ValueError("the pulses of this spectrum have no fixed time for a drive to refer to; leave the drives out")
    if any(operators.charge(Operator(((1.0, factors),)), model.molecules) != 0 for factors in equation.moves()):
        raise ValueError(
            "this spectrum needs each term of H, the baths and the disorder to conserve the number of excitons; "
            "write them with NUMBER, and with pairs of RAISE and LOWER"
        )
    if any((charge := operators.charge(decay.placed, model.molecules)) is None or charge > 0 for decay in model.decays):
        raise ValueError("this spectrum needs each decay to keep the number of excitons, or to lower it by one amount")


def _unit_dipoles(amplitudes: np.ndarray) -> tuple[list[Operator], np.ndarray]:
    """μ⁺ for each orientation, scaled so that the copies weigh alike; and the sizes that this takes out."""
    sizes = np.linalg.norm(amplitudes, axis=1)
    rows = [row / size if size else np.ones(len(row)) for row, size in zip(amplitudes, sizes, strict=True)]
    return [on_all_sites(row, RAISE) for row in rows], sizes
