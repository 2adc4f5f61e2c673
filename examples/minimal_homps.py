"""HOMPS in one file: Gao, Ren, Eisfeld and Shuai, Phys. Rev. A 105, L030202, with its equation numbers.

    python minimal_homps.py          the hot spin-boson model of the paper's Fig. 2
    python minimal_homps.py chain    an exciton on three molecules, with the two-peak bath of its Fig. 3

The system is a row of two-level sites, and each site has a bath of its own (Eqs. 1, 2). A spin is a row of one site.
The system's density matrix is a mean over pure states ψ⁰, one for each path of a Gaussian noise (Eq. 5). ψ⁰ is the
lowest member of a hierarchy Ψ, which looks like the state of the sites and of a few damped modes for each bath. So Ψ
can be held as a matrix product state (MPS), in the order

    site 0, its modes, site 1, its modes, ...

Nothing here is done for speed, and nothing checks the step, the cutoff or the number of levels. Units have ħ = k_B = 1.

The legs of the arrays, with a prime for the bra:

    a tensor of the MPS   A[a, n, b]          a ── A ── b     and n is the level of its site or mode
    a tensor of the MPO   W[w, v, n', n]      w ── W ── v     a matrix whose elements are operators
    an environment        E[w, a', a]         all sites on one side of a bond, between bra and ket
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from numba import njit
from numba.typed import List
from scipy import fft

SX = np.array([[0, 1], [1, 0]], complex)
SZ = np.array([[1, 0], [0, -1]], complex)
LOWER = np.array([[0, 1], [0, 0]], complex)  # takes the exciton from a molecule
NUMBER = LOWER.T @ LOWER


class Problem(NamedTuple):
    """H = Σ_j h[j] + V Σ_j (a_j†a_{j+1} + a_j a_{j+1}†), and a bath with the coupling operator L on every site."""

    h: list[np.ndarray]
    V: float
    start: list[np.ndarray]  # the state of each site
    L: np.ndarray
    d: np.ndarray  # the exponentials of a bath (Eq. 6)
    nu: np.ndarray
    power: Callable[[np.ndarray], np.ndarray]  # its P(ω) = ∫ α(t) e^{iωt} dt over all t
    n_max: int  # the highest level of a mode
    dt: float
    steps: int
    cutoff: float  # the least singular value that a bond keeps, where ‖ψ⁰‖ = 1


# ---------------------------------------------------------------------------------------------------------------------
# 1. A bath as exponentials: α(t) ≈ Σ_k d_k e^{−ν_k t} (Eqs. 3, 6)
# ---------------------------------------------------------------------------------------------------------------------


def debye_bath(eta: float, gamma: float, temperature: float) -> tuple[np.ndarray, np.ndarray, Callable]:
    """d, ν and P(ω) of S(ω) = ηγω/(ω² + γ²). Far above T = γ, the pole of S gives the only term that matters."""
    d = eta * gamma / 2 * (1 / np.tan(gamma / (2 * temperature)) - 1j)

    def power(omega: np.ndarray) -> np.ndarray:
        density = eta * gamma * omega / (omega**2 + gamma**2)
        return density * (1 + 1 / np.tanh(omega / (2 * temperature)))

    return np.array([d]), np.array([gamma], complex), power


def peaked_bath(d: np.ndarray, nu: np.ndarray) -> tuple[np.ndarray, np.ndarray, Callable]:
    """The same for a bath that is given by its exponentials. Each is a Lorentzian peak."""

    def power(omega: np.ndarray) -> np.ndarray:
        return 2 * np.sum(d / (nu - 1j * omega[:, None]), axis=1).real

    return d, nu, power


# ---------------------------------------------------------------------------------------------------------------------
# 2. The noise: E[Z(t) Z*(s)] = α(t − s) (below Eq. 5)
# ---------------------------------------------------------------------------------------------------------------------


def draw_noise(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """The average of Z* over each step, as (step, site).

    Z(t) = Σ_ω √(P Δω/2π) z_ω e^{−iωt}, with independent complex normals z_ω. That sum is periodic, so the period must
    exceed the run and the bath's memory. A Debye bath's noise is rough, so it is drawn on a finer grid and averaged.
    """
    finer = 4
    memory = 10 / problem.nu.real.min()
    count = fft.next_fast_len(finer * int(problem.steps + memory / problem.dt))
    spacing = problem.dt / finer
    d_omega = 2 * np.pi / (count * spacing)
    omega = 2 * np.pi * fft.fftfreq(count, spacing) + d_omega / 2  # which avoids the 0/0 at ω = 0

    shape = (len(problem.h), count)
    normals = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)
    amplitudes = np.sqrt(problem.power(omega) * d_omega / (2 * np.pi))
    z = fft.fft(amplitudes * normals) * np.exp(-1j * d_omega / 2 * spacing * np.arange(count))
    return z[:, : finer * problem.steps].reshape(-1, problem.steps, finer).mean(axis=2).conj().T


# ---------------------------------------------------------------------------------------------------------------------
# 3. The generator G = −i H_eff as a matrix product operator (Eqs. 11, 12, 14)
#
#    G = −iH + Σ_sites [ Z* L − Σ_k ν_k b_k†b_k + L Σ_k (d_k/√|d_k|) b_k† − (L† − ⟨L†⟩) Σ_k √|d_k| b_k ]
#
# G is the upper right element of the product of all the matrices W. Between two of them, a term has either not begun
# (channel 0), or waits for its second factor (channels 1 to 4), or is complete (channel 5).
# ---------------------------------------------------------------------------------------------------------------------


def site_matrix(problem: Problem, j: int, noise: complex, mean_L: complex) -> np.ndarray:
    """W of site j. `noise` is its Z* with the shift of the non-linear equation, and `mean_L` is ⟨L⟩."""
    a, L, V = LOWER, problem.L, problem.V
    one, o = np.eye(2), np.zeros((2, 2))
    alone = -1j * problem.h[j] + noise * L
    lowering = -(L - mean_L * one).conj().T
    return np.array(
        [
            [one, V * a.T, V * a, L, lowering, alone],
            [o, o, o, o, o, -1j * a],
            [o, o, o, o, o, -1j * a.T],
            [o, o, o, o, o, o],  # the bath of the site before ends here
            [o, o, o, o, o, o],
            [o, o, o, o, o, one],
        ],
        complex,
    )


def mode_matrix(d: complex, nu: complex, n_max: int) -> np.ndarray:
    """W of one mode. The hopping passes through it, and so does L on its way to the site's later modes."""
    b = np.diag(np.sqrt(np.arange(1, n_max + 1)), 1)  # Eq. 12
    one, o = np.eye(n_max + 1), 0 * b
    root = np.sqrt(abs(d))
    return np.array(
        [
            [one, o, o, o, o, -nu * b.T @ b],
            [o, one, o, o, o, o],
            [o, o, one, o, o, o],
            [o, o, o, one, o, d / root * b.T],
            [o, o, o, o, one, root * b],
            [o, o, o, o, o, one],
        ],
        complex,
    )


def build_mpo(problem: Problem, modes: list[np.ndarray], noise: np.ndarray, mean_L: np.ndarray) -> List:
    """The matrices of the whole row, for one step. The first keeps only its first row, and the last its last column."""
    matrices = []
    for j in range(len(problem.h)):
        matrices += [site_matrix(problem, j, noise[j], mean_L[j]), *modes]
    matrices[0] = matrices[0][:1]
    matrices[-1] = matrices[-1][:, -1:].copy()
    return List(matrices)


# ---------------------------------------------------------------------------------------------------------------------
# 4. Environments, and G on one or two tensors
# ---------------------------------------------------------------------------------------------------------------------


@njit
def open_mpo(environment: np.ndarray, matrices: List, tensor: np.ndarray) -> np.ndarray:
    """Apply the environment and the matrices of the tensor's sites, and leave their last channel v open.

    ┌── a'  n'
    E ───── W ── v       gives x[v, a' n', b]; for a pair of sites, n stands for both levels
    └───── tensor ── b
    """
    left, _, right = tensor.shape
    x = environment.reshape(-1, left) @ tensor.reshape(left, -1)
    passed = left  # the size of the legs that lie left of the next site
    for W in matrices:
        channels, onward, levels, _ = W.shape
        before = x.reshape(channels, passed, levels, -1)
        after = np.zeros((onward, passed, levels, before.shape[3]), np.complex128)
        for w, v in np.ndindex(channels, onward):
            for bra in range(levels):
                for ket in range(levels):
                    if W[w, v, bra, ket] != 0:
                        for i, k in np.ndindex(passed, before.shape[3]):
                            after[v, i, bra, k] += W[w, v, bra, ket] * before[w, i, ket, k]
        x = after.reshape(onward, -1)
        passed *= levels
    return x.reshape(-1, passed, right)


@njit
def extend(environment: np.ndarray, matrices: List, tensor: np.ndarray) -> np.ndarray:
    """The environment with one more site in it.

    ┌── tensor* ── b'
    E ──── W ───── v
    └── tensor ─── b
    """
    x = open_mpo(environment, matrices, tensor)
    right = tensor.shape[2]
    bra = tensor.reshape(-1, right).conj().T
    longer = np.empty((len(x), right, right), np.complex128)
    for v in range(len(x)):
        longer[v] = bra @ x[v]
    return longer


@njit
def apply_mpo(behind: np.ndarray, matrices: List, ahead: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """G on one tensor, between the environments of all other sites.

       ┌── a'   n'   b' ──┐
    behind ──── W ───── ahead
       └───── tensor ─────┘
    """
    x = open_mpo(behind, matrices, tensor)
    image = x[0] @ ahead[0].T
    for v in range(1, len(x)):
        image += x[v] @ ahead[v].T
    return image.reshape(tensor.shape)


@njit
def evolve(behind: np.ndarray, matrices: List, ahead: np.ndarray, tensor: np.ndarray, dt: float) -> np.ndarray:
    """exp(dt G) on one tensor (Eq. 10). G is not Hermitian, so this is a Taylor series and not Lanczos's method."""
    total, term = tensor.copy(), tensor
    for order in range(1, 100):
        term = apply_mpo(behind, matrices, ahead, term) * (dt / order)
        total += term
        if np.linalg.norm(term.ravel()) < 1e-6:  # where ‖ψ⁰‖ = 1
            return total
    raise ArithmeticError("the series for exp(dt G) does not converge; lower dt")


# ---------------------------------------------------------------------------------------------------------------------
# 5. A step of the MPS (Eq. 13), by two-site projector splitting (Haegeman et al., Phys. Rev. B 94, 165116)
# ---------------------------------------------------------------------------------------------------------------------


@njit
def split(theta: np.ndarray, opened: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """Write the matrix θ as an isometry times a rest. The isometry also spans the matrices in `opened`.

    The textbook keeps only the singular vectors of θ, and that freezes an exciton. Modes stand between two molecules,
    so no pair of neighbouring tensors holds a whole hop. The hop is then lost, unless the bonds already have room
    for the state that its first factor makes.
    """
    wide = theta
    for matrix in opened:
        wide = np.hstack((wide, matrix))
    vectors, values, _ = np.linalg.svd(wide, full_matrices=False)
    isometry = vectors[:, : np.sum(values > cutoff)].copy()
    return isometry, isometry.conj().T @ theta


@njit
def mirror(state: List, mpo: List) -> tuple[List, List]:
    """The same row, seen from its other end."""
    tensors = List([tensor.transpose(2, 1, 0).copy() for tensor in state[::-1]])
    matrices = List([W.transpose(1, 0, 2, 3).copy() for W in mpo[::-1]])
    return tensors, matrices


@njit
def sweep(state: List, mpo: List, dt: float, epsilon: float, cutoff: float) -> None:
    """Advance the state by dt, from left to right. All tensors but the first must be right-canonical.

    Afterwards all but the last are left-canonical. The bonds make room for what G would add in the time `epsilon`.
    """
    edge = np.ones((1, 1, 1), np.complex128)
    from_the_right = [edge]  # from_the_right[k] stands for the last k tensors
    tensors, matrices = mirror(state, mpo)
    for k in range(len(state) - 2):
        from_the_right.append(extend(from_the_right[k], matrices[k : k + 1], tensors[k]))

    behind = edge
    for i in range(len(state) - 1):
        ahead = from_the_right[len(state) - 2 - i]
        left, n, bond = state[i].shape
        _, m, right = state[i + 1].shape

        # Merge two tensors, and evolve them forwards.
        theta = state[i].reshape(-1, bond) @ state[i + 1].reshape(bond, -1)
        theta = evolve(behind, mpo[i : i + 2], ahead, theta.reshape(left, n * m, right), dt)

        # Split them, which leaves an isometry behind.
        opened = epsilon * open_mpo(behind, mpo[i : i + 1], theta.reshape(left, n, m * right))
        isometry, rest = split(theta.reshape(left * n, m * right), opened, cutoff)
        state[i] = isometry.reshape(left, n, -1)
        state[i + 1] = rest.reshape(-1, m, right)

        # Evolve the second tensor back, since the next pair advances it again.
        if i + 2 < len(state):
            behind = extend(behind, mpo[i : i + 1], state[i])
            state[i + 1] = evolve(behind, mpo[i + 1 : i + 2], ahead, state[i + 1], -dt)


@njit
def step(state: List, mpo: List, dt: float, epsilon: float, cutoff: float) -> List:
    """Half a step to the right and half a step back, which is symmetric and so of second order."""
    for _ in range(2):
        sweep(state, mpo, dt / 2, epsilon, cutoff)
        state, mpo = mirror(state, mpo)
    return state


# ---------------------------------------------------------------------------------------------------------------------
# 6. One trajectory of the non-linear equation (below Eq. 12)
# ---------------------------------------------------------------------------------------------------------------------


def initial_state(problem: Problem) -> List:
    """Each site in its own state, and all modes empty."""
    vacuum = np.eye(problem.n_max + 1)[0]
    vectors = []
    for vector in problem.start:
        vectors += [vector / np.linalg.norm(vector)] + len(problem.d) * [vacuum]
    return List([np.array(vector, complex).reshape(1, -1, 1) for vector in vectors])


def lowest_member(problem: Problem, state: List) -> np.ndarray:
    """ψ⁰, the part of Ψ in which all modes are empty (Eqs. 8, 9). It has a leg for each site."""
    psi = np.ones(1)
    for i, tensor in enumerate(state):
        is_site = i % (1 + len(problem.d)) == 0
        psi = np.tensordot(psi, tensor if is_site else tensor[:, 0], 1)
    return psi[..., 0]


def site_states(psi: np.ndarray) -> np.ndarray:
    """The density matrix of each site in the normalised ψ⁰, as (site, ket, bra)."""
    rows = np.array([np.moveaxis(psi, j, 0).reshape(2, -1) for j in range(psi.ndim)])
    return rows @ rows.conj().transpose(0, 2, 1)


def trajectory(problem: Problem, noise: np.ndarray) -> np.ndarray:
    """The density matrix of each site on one path of the noise, as (time, site, ket, bra).

    The non-linear equation has L† − ⟨L†⟩ for L†, and Z* + m* for Z*. The shift m(t) = ∫ α(t − s) ⟨L⟩(s) ds is a sum
    over the modes, each with ṁ_k = −ν_k m_k + d_k ⟨L⟩. Then all trajectories count equally in the mean.
    """
    d, nu, dt = problem.d, problem.nu, problem.dt
    modes = [mode_matrix(d[k], nu[k], problem.n_max) for k in range(len(d))]
    shifts = np.zeros((len(problem.h), len(d)), complex)  # m_k of each site
    state = initial_state(problem)
    rho = [site_states(lowest_member(problem, state))]

    for s in range(problem.steps):
        # ⟨L⟩ and m in the middle of the step. Their values at its beginning would leave an error of first order.
        rho_in_the_middle = 1.5 * rho[s] - 0.5 * rho[max(s - 1, 0)]
        mean_L = np.trace(rho_in_the_middle @ problem.L, axis1=1, axis2=2)
        next_shifts = np.exp(-nu * dt) * shifts + np.outer(mean_L, d * (1 - np.exp(-nu * dt)) / nu)
        m = (shifts + next_shifts).sum(axis=1) / 2
        shifts = next_shifts

        mpo = build_mpo(problem, modes, noise[s] + m.conj(), mean_L)
        if s == 0:  # a product state has no room in its bonds, and steps of zero length make it
            for _ in range(3):
                state = step(state, mpo, 0.0, dt, problem.cutoff)
        state = step(state, mpo, dt, dt, problem.cutoff)

        psi = lowest_member(problem, state)
        norm = np.linalg.norm(psi)
        state[0] = state[0] / norm
        rho.append(site_states(psi / norm))
    return np.array(rho)


# ---------------------------------------------------------------------------------------------------------------------
# 7. The mean over trajectories (Eq. 5)
# ---------------------------------------------------------------------------------------------------------------------


def average(problem: Problem, observable: np.ndarray, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The mean of an observable on each site, as (time, site), and its standard error."""
    rng = np.random.default_rng(seed)
    values = []
    for done in range(count):
        print(f"\rtrajectory {done + 1} of {count}; the first waits for the compiler", end="", file=sys.stderr)
        rho = trajectory(problem, draw_noise(problem, rng))
        values.append(np.trace(rho @ observable, axis1=2, axis2=3).real)
    print(file=sys.stderr)
    return np.mean(values, axis=0), np.std(values, axis=0, ddof=1) / np.sqrt(count)


def hot_spin() -> Problem:
    """H = σz + σx, with a Debye bath on σz. The hierarchy is the paper's: one mode of 40 levels."""
    d, nu, power = debye_bath(eta=0.5, gamma=0.25, temperature=2)
    up = np.array([1, 0])
    return Problem([SZ + SX], 0, [up], SZ, d, nu, power, n_max=39, dt=0.1, steps=300, cutoff=1e-6)


def short_chain() -> Problem:
    """Three equal molecules, of which the first is excited."""
    d, nu, power = peaked_bath(np.array([0.5, 0.5]), np.array([0.2 + 1j, 0.2 + 2j]))
    ground, excited = np.eye(2)
    start = [excited, ground, ground]
    return Problem(3 * [0 * NUMBER], 1, start, NUMBER, d, nu, power, n_max=5, dt=0.1, steps=50, cutoff=3e-3)


def main(arguments: list[str]) -> None:
    if arguments not in ([], ["chain"]):
        sys.exit(__doc__)
    if arguments:
        problem, observable, count = short_chain(), NUMBER, 25
        name, labels = "chain3_two_peak", ["p0", "p1", "p2"]
    else:
        problem, observable, count = hot_spin(), SZ, 250
        name, labels = "sbm_hot", ["sz"]
    mean, error = average(problem, observable, count)

    t = problem.dt * np.arange(problem.steps + 1)
    for j, label in enumerate(labels):
        plt.plot(t, mean[:, j], label=f"{label}, ± 2 standard errors")
        plt.fill_between(t, mean[:, j] - 2 * error[:, j], mean[:, j] + 2 * error[:, j], alpha=0.25)
    table = Path(__file__).resolve().parent.parent / "homps_tables" / f"{name}.csv"
    if table.exists():
        heom = np.genfromtxt(table, delimiter=",", names=True, skip_header=1)
        lines = plt.plot(heom["t"], np.transpose([heom[label] for label in labels]), "k--", linewidth=1)
        lines[0].set_label("HEOM")
    else:
        print(f"there is no {table}, so the figure has no HEOM curve")
    plt.gca().set(xlabel="t", xlim=(0, t[-1]), title=f"{count} trajectories")
    plt.legend()
    plt.savefig(f"minimal_{name}.png")
    print(f"wrote minimal_{name}.png")


if __name__ == "__main__":
    main(sys.argv[1:])
