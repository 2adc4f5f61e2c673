"""CPU seconds per non-linear HOMPS trajectory, driven through Renormalizer's public API.

usage: time_renormalizer.py W1|W2|W3|W4 [--method pc|ps2|ps2-krylov] [--cutoff C] [--budget S]
The MPO is rebuilt once a step and frozen over it (midpoint noise, <L> extrapolated to the
midpoint): the cheapest second-order driver. If --budget runs out the last line is an
extrapolation at the latest cost per step, and the line before it says so.
"""

import argparse
import os
import time

os.environ.setdefault("RENO_LOG_LEVEL", "40")
import numpy as np
from renormalizer import BasisHalfSpin, BasisSHO, BasisSimpleElectron, Model, Mpo, Mps, Op
from renormalizer.utils import CompressConfig, CompressCriteria, EvolveConfig, EvolveMethod
from workloads import noise, summary, workload


def trajectory(m, method, cutoff, seed, steps, budget=np.inf):
    J, K, spin = len(m.Ls), len(m.g), len(m.Ls) == 1
    basis = []
    for j in range(J):
        basis.append(BasisHalfSpin(j) if spin else BasisSimpleElectron(j))
        basis += [BasisSHO((j, k), 1.0, m.n_max + 1) for k in range(K)]
    if spin:
        L, fixed = [Op("sigma_z", 0)], [Op("sigma_z", 0), Op("sigma_x", 0)]
    else:
        L = [Op(r"a^\dagger a", j) for j in range(J)]
        fixed = [Op(r"a^\dagger a", d) for j in range(J - 1) for d in ([j, j + 1], [j + 1, j])]
    s = np.sqrt(abs(m.g))
    for j, k in np.ndindex(J, K):
        fixed += [
            Op(r"b^\dagger b", (j, k), -1j * m.w[k]),
            L[j] * Op("b", (j, k), -1j * s[k]),
            L[j] * Op(r"b^\dagger", (j, k), 1j * m.g[k] / s[k]),
        ]
    model = Model(basis, fixed)
    mps = Mps.hartree_product_state(model, {} if spin else {m.start: 1}).to_complex()
    mps.compress_config = CompressConfig(CompressCriteria.threshold, threshold=cutoff)
    mps.evolve_config = (
        EvolveConfig(EvolveMethod.prop_and_compress)
        if method == "pc"
        else EvolveConfig(EvolveMethod.tdvp_ps2, ivp_solver="RK45" if method == "ps2" else "krylov")
    )

    def populations():  # of the zero-quanta member of the hierarchy
        v = np.ones((1, 1))  # row 0: nothing excited so far; row 1+j: site j excited
        for i in range(len(basis)):
            A = mps[i].array
            v = v @ A[:, 0] if i % (K + 1) else np.vstack([v @ A[:, 0], v[:1] @ A[:, 1]])
        p = abs(v[0 if spin else 1 :, 0]) ** 2
        return p / p.sum()

    z, diag = noise(m, seed), np.array([np.diag(x) for x in m.Ls])
    mem, decay = np.zeros((J, K), complex), np.exp(-m.w.conj() * m.dt)
    pops, bonds, clock, t_mpo = [populations()], [], [time.process_time()], 0.0
    for n in range(steps):
        mid = diag @ (1.5 * pops[-1] - 0.5 * pops[max(n - 1, 0)])
        new = decay * mem + np.outer(mid, m.g.conj() * (1 - decay) / m.w.conj())
        shift, mem = z[:, 2 * n + 1].conj() + (mem + new).sum(1) / 2, new
        t0 = time.process_time()
        mpo = Mpo(
            model,
            fixed
            + [L[j] * complex(1j * shift[j]) for j in range(J)]
            + [Op("b", (j, k), 1j * s[k] * mid[j]) for j, k in np.ndindex(J, K)],
        )
        t_mpo += time.process_time() - t0
        mps = mps.evolve(mpo, m.dt)
        pops.append(populations())
        bonds.append(max(mps.bond_dims))
        clock.append(time.process_time())
        if clock[-1] - clock[0] > budget:
            break
    return np.array(pops), np.array(bonds), np.diff(clock), t_mpo


if __name__ == "__main__":
    p = argparse.ArgumentParser()
    p.add_argument("workload")
    p.add_argument("--method", default="pc", choices=["pc", "ps2", "ps2-krylov"])
    p.add_argument("--cutoff", type=float, default=1e-4)
    p.add_argument("--budget", type=float, default=220.0)
    p.add_argument("--seed", type=int, default=1)
    p.add_argument("--save", help="write the populations to this .npy file")
    a = p.parse_args()
    m = workload(a.workload)
    steps = round(m.tmax / m.dt)
    trajectory(m, a.method, a.cutoff, 0, 1)  # warm-up
    pops, bonds, cost, t_mpo = trajectory(m, a.method, a.cutoff, a.seed, steps, a.budget)
    if a.save:
        np.save(a.save, pops)
    print(summary(pops))
    print(
        "by tenths: max bond",
        [int(x.max()) for x in np.array_split(bonds, 10) if len(x)],
        "s/step",
        [round(float(x.mean()), 3) for x in np.array_split(cost, 10) if len(x)],
    )
    print(
        f"t=0..{len(cost) * m.dt:g} took {cost.sum():.2f} s, {t_mpo:.2f} s of it building MPOs"
        + ("; EXTRAPOLATED:" if len(cost) < steps else "")
    )
    print(cost.sum() + (steps - len(cost)) * cost[-max(1, len(cost) // 10) :].mean())
