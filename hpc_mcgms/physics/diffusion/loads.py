"""A case's sources and boundary data, as vectors on the fine mesh."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.elliptic import Boundary, EllipticCase, Source
from hpc_mcgms.io.media.load import load_cell_values
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import collective
from hpc_mcgms.physics.diffusion.forms import Forms, Function

BALANCE = 1e-9
"""Sources that cancel to this share of their size hold a closed domain steady."""


def boundary_facets(mesh: Mesh, boundary: Mapping[str, Boundary]) -> dict[str, np.ndarray]:
    """Each condition's facet bits. Collective."""
    for name in boundary:
        if not mesh.comm.allreduce(bool(mesh.boundary(name).any()), op=MPI.LOR):
            raise InputError(
                f"boundary.{name} holds no facet of this mesh, or only those of solid and of pores "
                "that are cut off. Remove or rename it."
            )
    return mesh.conditions(boundary)


def dirichlet_facets(mesh: Mesh, boundary: Mapping[str, Boundary]) -> np.ndarray:
    """The bits of all facets with a Dirichlet condition. Collective."""
    bits = np.zeros(mesh.cell_count, np.uint8)
    for name, facets in boundary_facets(mesh, boundary).items():
        if boundary[name].dirichlet is not None:
            bits |= facets
    return bits


def loaded_facets(mesh: Mesh, boundary: Mapping[str, Boundary]) -> np.ndarray:
    """The bits of all facets with any condition."""
    return reduce(np.bitwise_or, map(mesh.boundary, boundary), np.zeros_like(mesh.exterior))


def function_of(value: float | str, key: str) -> Function:
    """A number or a formula, as a function of (p, d) points."""
    if not isinstance(value, str):
        return lambda x: np.full(len(x), float(value))
    from hpc_mcgms.io.formula import Formula

    def evaluate(x: np.ndarray) -> np.ndarray:
        try:
            return Formula(value)(x)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None

    return evaluate


def boundary_data(forms: Forms, boundary: Mapping[str, Boundary]) -> tuple[np.ndarray, np.ndarray]:
    """(n,) values at Dirichlet vertices, and this rank's part of the fluxes' load. Collective."""
    mesh = forms.mesh
    values, load = np.zeros((2, mesh.point_count))
    for name, bits in boundary_facets(mesh, boundary).items():
        value, flux = boundary[name].dirichlet, boundary[name].flux
        x = mesh.places(on := np.flatnonzero(mesh.vertices_on(bits)))
        with collective(mesh.comm):
            if value is not None:
                values[on] = function_of(value, f"boundary.{name}.dirichlet")(x)
            elif flux:
                load += forms.flux(bits, function_of(flux, f"boundary.{name}.flux"))
    return values, load


def source_density(source: Source, mesh: Mesh) -> np.ndarray | Function | None:
    """The source f, by cell or as a function of points; None if it is zero. Collective."""
    given = {key for key in source.model_fields_set if getattr(source, key) is not None} - {
        "points"
    }
    if not given or (given == {"value"} and source.value == 0):
        return None
    if given == {"formula"}:
        return function_of(str(source.formula), "source.formula")
    return load_cell_values(source, mesh.geometry, "source")


def source_vector(forms: Forms, source: Source) -> np.ndarray | None:
    """(n,) this rank's part of ∫ f v, or None if there is no f. Collective."""
    if (f := source_density(source, forms.mesh)) is None:
        return None
    with collective(forms.mesh.comm):
        return forms.source(f)


def storage_of(case: EllipticCase, mesh: Mesh) -> np.ndarray:
    """(m,) the positive storage of a time-dependent case. Collective."""
    if case.storage is None:
        return np.ones(mesh.cell_count)
    storage = load_cell_values(case.storage, mesh.geometry, "storage")
    least = mesh.comm.allreduce(float(storage.min(initial=np.inf)), op=MPI.MIN)
    if least <= 0:
        raise InputError(f"storage is {least:g} in some cells. Make it positive everywhere.")
    return storage


def require_balance(comm: MPI.Comm, source: Source, *vectors: np.ndarray | None) -> None:
    """Refuse wells and (n,) loads that a closed domain cannot hold steady. Collective."""
    parts = [vector for vector in vectors if vector is not None]
    own = np.array([sum(v.sum() for v in parts), sum(abs(v).sum() for v in parts)], float)
    rates = np.array([point.rate for point in source.points])
    total, size = comm.allreduce(own) + [rates.sum(), abs(rates).sum()]
    if abs(total) > BALANCE * size:
        raise InputError(
            f"No boundary has a Dirichlet condition, and sources and fluxes add up to {total:.6g}, "
            "so there is no steady state. Balance them, or set a condition such as "
            "boundary.all.dirichlet = 0."
        )
