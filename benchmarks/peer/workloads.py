"""The four benchmark workloads: alpha(t) = sum_k g_k exp(-w_k t), hbar = kB = 1."""

from types import SimpleNamespace

import numpy as np


def debye(eta, gamma, beta, K):
    """Debye pole plus K-1 poles of the [N-1/N] Pade approximant (Hu et al., JCP 134, 244106)."""
    n = K - 1
    if n == 0:
        return np.array([eta * gamma / 2 * (1 / np.tan(beta * gamma / 2) - 1j)]), np.array([gamma + 0j])

    def roots(b, count):
        off = 1 / np.sqrt(b[1:] * b[:-1])
        return 2 / np.linalg.eigvalsh(np.diag(off, 1) + np.diag(off, -1))[::-1][:count]

    b = 2.0 * np.arange(1, 2 * n + 1) + 1
    xi, zeta = roots(b, n), roots(b[1:], n - 1)
    res = np.array(
        [n * (2 * n + 3) / 2 * np.prod((zeta**2 - x**2) / (np.delete(xi, j) ** 2 - x**2)) for j, x in enumerate(xi)]
    )
    nu = xi / beta
    gk = 2 * res * eta * gamma * nu / (beta * (nu**2 - gamma**2))
    g0 = eta / beta - gamma * np.sum(gk / nu) - 0.5j * eta * gamma
    return np.r_[g0, gk], np.r_[gamma, nu].astype(complex)


def workload(name):
    if name in ("W1", "W2"):
        H, Ls, start = np.array([[1, 1], [1, -1 + 0j]]), [np.diag([1.0, -1.0])], 0
    else:
        H, Ls, start = np.eye(21, k=1) + np.eye(21, k=-1) + 0j, [np.diag(r) for r in np.eye(21)], 10
    (g, w), n_max, tmax, dt = {
        "W1": (debye(0.5, 0.25, 0.5, 1), 39, 30.0, 0.05),
        "W2": (debye(0.5, 5.0, 50.0, 13), 9, 30.0, 0.02),
        "W3": (debye(0.5, 0.25, 0.5, 1), 40, 10.0, 0.05),
        "W4": ((np.array([0.5 + 0j, 0.5]), np.array([0.2 + 1j, 0.2 + 2j])), 20, 10.0, 0.05),
    }[name]
    return SimpleNamespace(H=H, Ls=Ls, start=start, g=g, w=w, n_max=n_max, tmax=tmax, dt=dt)


def noise(m, seed):
    """z[bath, i] at t = i dt/2 with E[z_t z_s*] = alpha(t-s); negative spectral weight is clipped."""
    n = 8 * round(m.tmax / m.dt)
    t = np.arange(n + 1) * m.dt / 2
    spec = np.fft.hfft(np.exp(-np.outer(t, m.w)) @ m.g).clip(0)
    x = np.random.default_rng(seed).normal(size=(2, len(m.Ls), 2 * n))
    return np.fft.ifft(np.sqrt(spec * n) * (x[0] + 1j * x[1]))[:, :n]


def summary(pop):
    """One line on populations pop[time, state]: sz for a spin, rms displacement for a chain."""
    pop = np.asarray(pop)
    x = pop @ [1, -1] if pop.shape[1] == 2 else np.sqrt(abs(pop @ (np.arange(21) - 10) ** 2))
    pick = np.linspace(0, len(x) - 1, 11).round().astype(int)
    return (
        f"finite={np.isfinite(pop).all()} max|sum-1|={abs(pop.sum(1) - 1).max():.1e} "
        f"{'sz' if pop.shape[1] == 2 else 'rms'}={x[pick].round(3).tolist()}"
    )
