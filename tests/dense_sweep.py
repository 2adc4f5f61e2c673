"""Two-site projector splitting in plain NumPy: the algorithm of `homps.sweep` with nothing done for speed.

Start here to learn how the MPS works. Nothing is truncated, the MPO is a list of dense tensors W[w, v, n', n], and the
state is a list of tensors A[a, n, b]. An environment E[w, a', a] stands for all sites on one side of a bond.
"""

import numpy as np
from scipy.linalg import expm

EDGE = np.ones((1, 1, 1))  # the environment beyond either end


def extend(environment, w, a):
    """The environment with one more site in it.

    ┌── a*── b'
    E── W ── v
    └── a ── b
    """
    return np.einsum("wpq,pmr,wvmn,qns->vrs", environment, a.conj(), w, a, optimize=True)


def evolve(tensor, behind, w, ahead, dt):
    """exp(dt G) on one tensor (a, n, b), with G = behind · W · ahead written out as a matrix."""
    generator = np.einsum("wpq,wvmn,vrs->pmrqns", behind, w, ahead, optimize=True).reshape(tensor.size, -1)
    return (expm(dt * generator) @ tensor.ravel()).reshape(tensor.shape)


def mirror(state, mpo):
    """The same row, seen from its other end."""
    return [a.transpose(2, 1, 0) for a in state[::-1]], [w.transpose(1, 0, 2, 3) for w in mpo[::-1]]


def sweep(state, mpo, dt):
    """One step from left to right. All tensors but the first must be isometries that point to the left."""
    state = list(state)
    ahead = [EDGE]
    for a, w in zip(*mirror(state, mpo), strict=True):
        ahead.insert(0, extend(ahead[0], w, a))  # ahead[i] then stands for the sites from i on

    behind = EDGE
    for i in range(len(state) - 1):
        (left, n, _), (_, m, right) = state[i].shape, state[i + 1].shape

        # Merge two sites, and evolve them forwards.
        theta = np.tensordot(state[i], state[i + 1], 1).reshape(left, n * m, right)
        pair = np.einsum("wuab,uvcd->wvacbd", mpo[i], mpo[i + 1]).reshape(len(mpo[i]), -1, n * m, n * m)
        theta = evolve(theta, behind, pair, ahead[i + 2], dt)

        # Split them, which leaves an isometry behind.
        isometry, centre = np.linalg.qr(theta.reshape(left * n, m * right))
        state[i], state[i + 1] = isometry.reshape(left, n, -1), centre.reshape(-1, m, right)
        behind = extend(behind, mpo[i], state[i])

        # Evolve the second site back, since the next pair advances it again.
        if i + 2 < len(state):
            state[i + 1] = evolve(state[i + 1], behind, mpo[i + 1], ahead[i + 2], -dt)
    return state


def full_bonds(vector, dims):
    """A vector as an MPS with the largest bonds that its sites allow, ready for a sweep."""
    state, rest = [], vector.reshape(-1, 1)
    for n in dims[:0:-1]:
        right = rest.shape[1]
        isometry, centre = np.linalg.qr(rest.reshape(-1, n * right).T)
        state.insert(0, isometry.T.reshape(-1, n, right))
        rest = centre.T
    return [rest.reshape(1, dims[0], -1), *state]


def integrate(vector, mpo, dt, pairs):
    """So many pairs of sweeps, there and back, which makes the method second order."""
    state = full_bonds(vector, [w.shape[2] for w in mpo])
    for _ in range(2 * pairs):
        state, mpo = mirror(sweep(state, mpo, dt), mpo)
    vector = np.ones(1)
    for a in state:
        vector = np.tensordot(vector, a, 1)
    return vector.ravel()
