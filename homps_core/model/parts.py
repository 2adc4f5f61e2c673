"""The checks that fit the operators of a model to its sites."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from homps_core import checks, from_qutip
from homps_core.model import operators
from homps_core.model.operators import Operator, on_site

MAX_DENSITY_MATRIX = 64  # levels; ρ has the square of this many observables


def store(instance: object, **values: Any) -> None:
    """Set the fields of a frozen dataclass to their checked values."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)


class Part:
    """What acts through `operator`: an Operator on any sites, or a matrix on `site`."""

    operator: Any
    site: int

    def _check_operator(self, name: str, hermitian: bool = False) -> None:
        store(self, site=checks.integer("site", self.site, 0))
        if not isinstance(self.operator, Operator):
            store(self, operator=(checks.hermitian if hermitian else checks.square)(name, self.operator))
        elif self.site:
            raise ValueError(f"{name} is an Operator, which names its own sites; leave out site={self.site}")
        elif hermitian:
            store(self, operator=operators.hermitian(name, self.operator))

    @cached_property
    def placed(self) -> Operator:
        """The operator with its sites."""
        return self.operator if isinstance(self.operator, Operator) else on_site(self.site, self.operator)


def placed(name: str, given: Any, dims: Sequence[int], known: dict[int, tuple[int, ...]]) -> Operator:
    """`known` has the tensor factors within each site, as the first Qobj on it gave them, and is added to."""
    if not isinstance(given, Operator):
        if len(dims) > 1:
            raise ValueError(f"{name} is a plain matrix, but there are several sites; build it with on_site")
        given = on_site(0, checks.square(name, given))
    for _, factors in given.terms:
        for site, matrix in factors:
            if site >= len(dims):
                raise ValueError(f"{name} acts on site {site}, but the state has sites 0 to {len(dims) - 1}")
            if len(matrix) != dims[site]:
                raise ValueError(
                    f"{name} has shape {matrix.shape}, but the state has {dims[site]} levels on site {site}"
                )
            if (theirs := from_qutip.factors(matrix)) and known.setdefault(site, theirs) != theirs:
                raise ValueError(
                    f"{name} is a Qobj with dims {list(theirs)}, but another has {list(known[site])}; "
                    "put the factors of every tensor(...) in one order"
                )
    return given


def density_matrix(dims: Sequence[int]) -> dict[str, Operator]:
    """ρ[i, j] is the expectation value of |j⟩⟨i|."""
    if np.prod(dims, dtype=float) > MAX_DENSITY_MATRIX:
        raise ValueError(f"ρ is kept for up to {MAX_DENSITY_MATRIX} levels; for more, name the observables you want")
    basis = list(enumerate(np.ndindex(*dims)))
    elements = {}
    for (i, ket), (j, bra) in product(basis, basis):
        factors = tuple((s, np.outer(np.eye(d)[bra[s]], np.eye(d)[ket[s]]) + 0j) for s, d in enumerate(dims))
        elements[f"rho[{i},{j}]"] = Operator(((1.0, factors),))
    return elements
