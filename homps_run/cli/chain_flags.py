"""The flags that only the chain's driver has, and their translation into arguments."""

from typing import Any

import numpy as np

from homps_core import checks
from homps_core.model import geometry
from homps_run import readers
from homps_run.cli.flags import Case, whole
from homps_run.sampling.solve import Relative
from homps_run.spectra.dipoles import POLARIZATIONS, checked_dipoles, orientations, signal_weights
from homps_run.spectra.functions import checked_waits
from models import Model

# The default targets, as shares of the largest value. All but absorption scatter by more than their mean.
SPECTRUM_ERRORS = {"absorption": 0.005, "fluorescence": 0.02, "pump-probe": 0.02, "2d": 0.02}
PULSED = ("pump-probe", "2d")
# The shipped tables that --validate runs, with any flags that their window needs.
TABLES = dict.fromkeys(["chain5_debye", "chain5_debye_dipole", "chain4_debye_two_excitons", "chain3_two_peak"], "")
TABLES |= {"fmo_300K": "--units cm-1 --t-max 1000", "chain3_trap": "", "chain4_annihilation": ""}


def add_flags(add: Any) -> None:
    add("--sites", type=whole, metavar="N", help="default 21")
    add("--start", type=whole, nargs="+", metavar="I", help="the excited sites, counted from 0 (default: the centre)")
    add("--energy", type=float, metavar="E", help="added to every site energy (default 0)")
    add("--hopping", type=float, metavar="V", help="the coupling of neighbours, of either sign (default 1)")
    add("--coupling", choices=geometry.SHAPES, help="dipole is V/r³, and ring joins the ends (default nearest)")
    add("--hamiltonian", metavar="FILE", help="a one-exciton matrix, in place of --sites, --hopping and --coupling")
    add("--positions", metavar="FILE", help="a row for each molecule, for msd and circular dichroism (default: a line)")
    add("--disorder", type=float, metavar="SIGMA", help="Gaussian width of the site energies (default 0)")
    add("--decay", type=float, metavar="RATE", help="loss from every site; with cm-1, a rate of 5.31 is 1/ps")
    add("--trap", type=float, nargs=2, action="append", metavar=("SITE", "RATE"), help="loss from one site; repeatable")
    add("--annihilation", type=float, metavar="RATE", help="at which an exciton removes one on a neighbouring site")
    add(
        "--vibration",
        type=float,
        nargs=2,
        metavar=("S", "FREQUENCY"),
        help="one undamped mode on each molecule, with this Huang-Rhys factor, as a part of the system",
    )
    add("--spectrum", choices=list(SPECTRUM_ERRORS), help="compute this in place of the populations")
    add("--dipoles", metavar="FILE", help="spectrum: one number, or x, y and z, for each molecule (default: all 1)")
    add("--axis", type=float, nargs=3, metavar=("X", "Y", "Z"), help="absorption, fluorescence: adds the dichroism")
    add(
        "--wait",
        type=float,
        nargs="+",
        metavar="TIME",
        help="fluorescence: how long the state relaxes first (default: --t-max); pump-probe, 2d: the waits (default 0)",
    )
    add(
        "--polarization",
        "--polarisation",
        choices=list(POLARIZATIONS),
        help="pump-probe, 2d: of the probe against the pump (default parallel)",
    )
    add("--broadening", type=float, metavar="WIDTH", help="spectrum: a half width added to each line (default 0)")
    add("--validate", action="store_true", help="run the chains that have a shipped HEOM table, and list the verdicts")


def couplings(case: Case) -> tuple[int, Any, float]:
    """The arguments sites, coupling and hopping of `chain`."""
    if not case.given("hamiltonian"):
        sites = checks.integer("--sites", case.value("sites", dimensionless=True), 1)
        return sites, case.value("coupling", dimensionless=True), case.energy("hopping")
    matrix = readers.read_matrix(case.value("hamiltonian"), case.unit)
    case.refuse_unused(("hopping", "coupling"), "--hamiltonian")
    return case.value("sites") if case.given("sites") else len(matrix), matrix, 1.0


def disorder(case: Case) -> float:
    return case.energy("disorder", checks.non_negative, 0.0)


def annihilation(case: Case) -> float:
    return case.optional("annihilation", checks.non_negative)


def vibration(case: Case) -> tuple[float, float] | None:
    if not case.given("vibration"):
        return None
    huang_rhys, frequency = case.value("vibration")
    return huang_rhys, case.unit * frequency


def _rows(case: Case, name: str, sites: int) -> np.ndarray | None:
    if not case.given(name):
        return None
    rows = readers.read_vectors(case.value(name))
    if len(rows) != sites:
        raise ValueError(f"{case.value(name)} has {len(rows)} rows, but there are {sites} molecules")
    return rows


def positions(case: Case, sites: int) -> np.ndarray | None:
    return _rows(case, "positions", sites)


def decay_rates(case: Case, sites: int) -> np.ndarray:
    rates = np.full(sites, case.optional("decay", checks.non_negative))
    for site, rate in case.value("trap") if case.given("trap") else ():
        if checks.integer("the site of --trap", site, 0) >= sites:
            raise ValueError(f"the site of --trap is {site:g}; the sites count from 0 to {sites - 1}")
        rates[int(site)] += case.unit * checks.non_negative("the rate of --trap", rate)
    return rates


def read_spectrum_flags(case: Case, model: Model) -> None:
    """Check them before any case runs."""
    if kind := case.args.spectrum:
        case.suffix = f"_{kind}"
        if kind != "fluorescence":  # the others start from the ground state
            del case.used["--start"]
        options = spectrum_options(case, model)
        if kind in PULSED:
            orientations(options["dipoles"], options["polarization"])
        else:
            places = geometry.checked(options["positions"], model.molecules)
            signal_weights(options["dipoles"], places, options["axis"])
    case.refuse_unused(
        ("dipoles", "axis", "wait", "broadening", "polarization"), kind or "populations (see --spectrum)"
    )


def spectrum_options(case: Case, model: Model) -> dict[str, Any]:
    """The arguments of the spectrum's function in `homps`. The default target error is relative to the largest |C|."""
    sites, kind = model.molecules, case.args.spectrum
    dipoles = checked_dipoles(_rows(case, "dipoles", sites), sites)
    options = case.options(Relative(SPECTRUM_ERRORS[kind])) | {"dipoles": dipoles, "points": case.args.points}
    options["broadening"] = case.optional("broadening", checks.non_negative)
    if kind in PULSED:
        options["waits"] = checked_waits("--wait", case.value("wait", [0.0]))
        options["polarization"] = case.value("polarization", "parallel")
        return options
    options["positions"] = _rows(case, "positions", sites) if dipoles.shape[1] == 3 else None
    options["axis"] = case.value("axis") if case.given("axis") else None
    if kind == "fluorescence":
        wait, *more = case.value("wait", [case.t_max])
        if more:
            raise ValueError("fluorescence takes one --wait; run it once for each")
        options["wait"] = checks.non_negative("--wait", wait)
    return options
