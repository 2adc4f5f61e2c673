"""Random models, in which any feature can meet any other: one engine against the other, and against the truth."""

from functools import reduce

import numpy as np
import pytest
from helpers import dense, random_hermitian, random_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import homps

T_MAX, POINTS = 1.2, 4
FEATURES = ["terms", "energies", "drives", "decays", "losses", "disorder", "baths", "warm baths"]
pytestmark = [
    pytest.mark.usefixtures("no_time_for_stated_settings"),
    pytest.mark.filterwarnings("ignore::homps.AccuracyWarning"),
]


def draw(seed, features, mirrored=False):
    """A model and its ρ(0). Most factors are single elements, so that parts of the row are at rest."""
    rng = np.random.default_rng(seed)
    dims = rng.choice([2, 2, 3], rng.integers(1, 5)).tolist()
    n = len(dims)
    order = list(range(n))[:: -1 if mirrored else 1]

    def element(j, row, col):
        return homps.on_site(order[j], np.outer(np.eye(dims[j])[row], np.eye(dims[j])[col]))

    def factor(j):
        if rng.random() < 0.15:
            return homps.on_site(order[j], random_matrix(rng, dims[j], dims[j]) / 2)
        return element(j, *rng.integers(dims[j], size=2))

    def product():
        if n > 1 and rng.random() < 0.6:
            j, k = rng.choice(n, 2, replace=False)
            return element(j, 1, 0) * element(k, 0, 1)
        return reduce(lambda a, b: a * b, map(factor, rng.choice(n, rng.integers(1, min(n, 3) + 1), replace=False)))

    def hermitian():
        term = np.exp(2j * np.pi * rng.random()) * product()
        return 0.6 * (term + term.dagger())

    def some(feature):
        return range(rng.integers(1, 3) if feature in features else 0)

    def pulse(onset):
        return lambda t: np.cos(2 * t) * (t > onset)

    h = sum((hermitian() for _ in some("terms")), homps.Operator())
    if "energies" in features:
        h += sum(rng.normal(1) * element(j, 1, 1) for j in range(n))
    baths = [homps.Bath(product(), homps.exponentials(0.3, 0.5 + 1j * rng.normal())) for _ in some("baths")]
    baths += [
        homps.Bath(rng.choice([product, hermitian])(), homps.undamped(0.2, 1.5), 1) for _ in some("warm baths")[:1]
    ]
    parts = {
        "drives": [homps.Drive(hermitian(), pulse(rng.choice([-1, 0.4]))) for _ in some("drives")],
        "disorder": [homps.Disorder(hermitian(), 0.8) for _ in some("disorder")],
        "decays": [homps.Decay(product(), 0.5) for _ in some("decays")],
    }
    parts["decays"] += [homps.Decay(element(rng.integers(n), 0, 1), 0.7) for _ in some("losses")]

    def pure():
        kind = rng.choice(["one excited", "levels", "product", "entangled"])
        excited = rng.integers(n)
        vectors = {
            "one excited": [np.eye(d)[int(j == excited)] for j, d in enumerate(dims)],
            "levels": [np.eye(d)[rng.integers(d)] for d in dims],
        }.get(kind, [random_matrix(rng, d) if rng.random() < 0.5 else np.eye(d)[0] for d in dims])
        psi = random_matrix(rng, *dims) if kind == "entangled" else reduce(np.multiply.outer, vectors)
        psi = psi.transpose(order).ravel()
        return np.outer(psi, psi.conj()) / np.vdot(psi, psi)

    rho = pure() if rng.random() < 0.8 else 0.3 * pure() + 0.7 * pure()
    observables = {f"o{j}": homps.on_site(order[j], random_hermitian(rng, d)) for j, d in enumerate(dims)}
    observables["product"] = product()
    return homps.Model(h, rho, baths, observables=observables, dims=[dims[j] for j in order], **parts), rho


def two_trajectories(model, **numerics):
    return homps.propagator(model, T_MAX, POINTS, homps.Settings(dt=0.01, n_max=3, **numerics)).batch([0, 1]).values


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.sets(st.sampled_from(FEATURES), min_size=1, max_size=4), st.floats(-5, -1.5))
def test_the_mps_follows_the_direct_hierarchy_with_its_sites_in_either_order(seed, features, exponent):
    """As its cutoff falls, the direct hierarchy tends to the one with all members."""
    for mirrored in (False, True):
        model, _ = draw(seed, features, mirrored)
        whole = two_trajectories(model, method="hops")
        assert np.abs(two_trajectories(model, cutoff=1e-7) - whole).max() < 2e-3
        assert np.abs(two_trajectories(model, method="hops", cutoff=10**exponent) - whole).max() < 3 * 10**exponent


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.sets(st.sampled_from(["terms", "energies", "drives", "losses"]), min_size=1))
def test_without_baths_the_average_follows_the_master_equation(seed, features):
    model, rho = draw(seed, features)
    h = dense(model.hamiltonian.terms, model.dims)
    drives = [(drive.function, dense(drive.placed.terms, model.dims)) for drive in model.drives]
    jumps = [decay.rate**0.5 * dense(decay.placed.terms, model.dims) for decay in model.decays]

    def change(t, flat):
        now = flat.reshape(rho.shape)
        half = (-1j * (h + sum(f(t) * o for f, o in drives)) - sum(j.conj().T @ j for j in jumps) / 2) @ now
        return np.ravel(half + half.conj().T + sum(j @ now @ j.conj().T for j in jumps))

    numerics = homps.Settings(method="hops", dt=0.01, depth=1)
    result = homps.solve(model, T_MAX, 200, points=POINTS, settings=numerics, workers=1, progress=False)
    path = solve_ivp(change, (0, T_MAX), rho.ravel() + 0j, t_eval=result.times, rtol=1e-8, atol=1e-10).y
    for name, operator in model.observables.items():
        exact = dense(operator.terms, model.dims).T.ravel() @ path
        assert np.max(np.abs(result.mean[name] - exact) - 5 * np.abs(result.error[name])) < 1e-3
