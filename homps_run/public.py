"""The names that `homps` offers beside the method."""

from homps_run.readers import TABLES, read_matrix, read_spectral_density, read_vectors
from homps_run.results.figures import plot_fit
from homps_run.results.loading import load, merge
from homps_run.results.result import Result
from homps_run.results.spectra import Correlation, PumpProbe, TwoDimensional
from homps_run.sampling.single import Trajectories, sample
from homps_run.sampling.solve import Interrupted, RunFailed, solve
from homps_run.spectra.functions import absorption, correlation, fluorescence, pump_probe, two_dimensional
from homps_run.validation.budget import Budget, check
from homps_run.validation.compare import compare
from homps_run.validation.heom import heom

__all__ = ["solve", "sample", "check", "heom", "compare", "load", "merge", "plot_fit"]
__all__ += ["correlation", "absorption", "fluorescence", "pump_probe", "two_dimensional"]
__all__ += ["read_spectral_density", "read_matrix", "read_vectors", "TABLES", "Interrupted", "RunFailed"]
__all__ += ["Result", "Correlation", "PumpProbe", "TwoDimensional", "Trajectories", "Budget"]
