"""Units to multiply by, as in `100 * units.cm`. Times come out in fs, and energies and temperatures in rad/fs."""

from scipy import constants

fs = 1.0
ps = 1000 * fs
THz = 2 * constants.pi / ps  # an ordinary frequency, in cycles
cm = 2 * constants.pi * constants.c * 100 * constants.femto  # one wavenumber, cm⁻¹
eV = constants.e / constants.hbar * constants.femto
meV = eV / 1000
K = constants.k / constants.hbar * constants.femto
