"""The weak forms of Stokes flow at unit viscosity, assembled cell by cell with DOLFINx.

The viscous term, the wall friction β = μ / l of the paper's (42) and the Nitsche terms all
scale with a cell's viscosity, so a time step only rescales these matrices.
"""

from typing import Any

import numpy as np
from mpi4py import MPI

import hpc_mcgms.linalg.petsc  # noqa: F401
from hpc_mcgms.mesh import form_cache

# isort: split
import basix.ufl
import dolfinx
import ufl

PENALTY = 40.0
"""γ. The trace inequality for linear strains needs 12 for each wall facet of a cell."""

BATCH = 2000
"""Triangles in one DOLFINx mesh. Its renumbering is quadratic in the number of separate pieces."""

_DOMAIN = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
_VELOCITY, _DIRECTION, _NUMBER = (
    ufl.FunctionSpace(_DOMAIN, basix.ufl.element("DG", "triangle", degree, shape=shape))
    for degree, shape in ((2, (2,)), (1, (2,)), (0, ()))
)
u, v = ufl.TrialFunction(_VELOCITY), ufl.TestFunction(_VELOCITY)
q = ufl.TestFunction(_DIRECTION)[0]  # DOLFINx assembles only square blocks, so take one of two.
n = ufl.FacetNormal(_DOMAIN)
ds = ufl.Measure("ds", _DOMAIN, subdomain_id=0, metadata={"quadrature_degree": 6})
_DATA = {
    "force": ufl.Coefficient(_VELOCITY),
    "normal": ufl.Coefficient(_DIRECTION),
    "delta": ufl.Coefficient(_NUMBER),
    "grip": ufl.Coefficient(_NUMBER),
    "solid": ufl.Coefficient(_NUMBER),
}


def _strain(w: Any) -> Any:
    return ufl.sym(ufl.grad(w))


def _nitsche(d: Any, grip: Any) -> Any:
    """Impose l t(u) + u·d = 0, where t(u) = 2 ε(u) n·d, after Juntunen and Stenberg.

    With δ = h / γ and grip = δ / (l + δ), which is 1 for l = 0 and 0 for free slip:
    grip (u·d v·d / δ - t(u) v·d - t(v) u·d) - (1 - grip) δ t(u) t(v).
    """
    (ud, tu), (vd, tv) = ((ufl.dot(w, d), ufl.dot(2 * _strain(w) * n, d)) for w in (u, v))
    delta = _DATA["delta"]
    return grip * (ud * vd / delta - tu * vd - tv * ud) - (1 - grip) * delta * tu * tv


def _cell_forms() -> list[Any]:
    """∫ 2 ε(u):ε(v), -∫ q div u, and ∫ f·v."""
    viscous = 2 * ufl.inner(_strain(u), _strain(v))
    return [term * ufl.dx for term in (viscous, -q * ufl.div(u), ufl.dot(_DATA["force"], v))]


def _facet_forms() -> list[Any]:
    """No penetration where ``solid`` and Navier slip, ∫ q u·n where ``solid``, and ∫ t·v.

    Viscous terms take the normal of the curve that the facets approximate: with the facets' own,
    the velocity locks at every vertex (Babuška's paradox). The pressure term takes the facets'
    own, so that mass is conserved exactly and a constant pressure exerts no force.
    """
    normal = _DATA["normal"] / ufl.sqrt(ufl.dot(_DATA["normal"], _DATA["normal"]))
    wall = _DATA["solid"] * _nitsche(normal, 1) + _nitsche(ufl.perp(normal), _DATA["grip"])
    flux = _DATA["solid"] * q * ufl.dot(u, n)
    return [term * ds for term in (wall, flux, ufl.dot(_DATA["force"], v))]


def assemble(
    comm: MPI.Comm,
    corners: np.ndarray,
    data: dict[str, np.ndarray],
    facets: np.ndarray | None = None,
) -> list[np.ndarray]:
    """The terms of separate triangles, or of one facet of each. Collective.

    Args:
        comm: The ranks that compile the forms together.
        corners: (m, 3, 2) vertices.
        data: Nodal values (m, ...) of ``force``; for facets also of the wall's other data.
        facets: (m,) the facet of each triangle to integrate over.

    Returns:
        The viscous (m, 12, 12) and divergence (m, 3, 12) matrices, and the load (m, 12).
    """
    terms = _cell_forms() if facets is None else _facet_forms()
    compiled = [form_cache.compiled(comm, dolfinx.fem.compile_form, comm, term) for term in terms]
    m = len(corners)
    totals = [np.empty((m, 12, 12)), np.empty((m, 3, 12)), np.empty((m, 12))]
    for start in range(0, m, BATCH):
        rows = slice(start, start + BATCH)
        own = {name: values[rows] for name, values in data.items()}
        parts = _assemble_batch(
            compiled, corners[rows], own, None if facets is None else facets[rows]
        )
        for total, part in zip(totals, parts, strict=True):
            total[rows] = part
    return totals


def _assemble_batch(
    compiled: list[Any], corners: np.ndarray, data: dict[str, np.ndarray], facets: np.ndarray | None
) -> list[np.ndarray]:
    """``assemble`` for one or more triangles, on this rank alone."""
    m = len(corners)
    apart = dolfinx.mesh.create_mesh(
        MPI.COMM_SELF,
        np.arange(3 * m).reshape(m, 3),
        _DOMAIN.ufl_coordinate_element(),
        corners.reshape(-1, 2),
    )
    place = np.argsort(apart.topology.original_cell_index).astype(np.int32)
    spaces = {
        space: dolfinx.fem.functionspace(apart, space.ufl_element())
        for space in (_VELOCITY, _DIRECTION, _NUMBER)
    }
    functions = {}
    for name, values in data.items():
        V = spaces[_DATA[name].ufl_function_space()]
        functions[_DATA[name]] = function = dolfinx.fem.Function(V)
        function.x.array[_dofs(V, place)] = values.reshape(m, -1)
    where = {}
    if facets is not None:
        apart.topology.create_connectivity(1, 2)
        pairs = np.column_stack([place, facets]).astype(np.int32)
        where[dolfinx.fem.IntegralType.exterior_facet] = [(0, pairs.ravel())]

    results = []
    for form in compiled:
        Vs = [spaces[argument.ufl_function_space()] for argument in form.ufl_form.arguments()]
        bound = dolfinx.fem.create_form(form, Vs, apart, where, functions, {})
        rows = _dofs(Vs[0], place)
        if len(Vs) == 1:
            results.append(dolfinx.fem.assemble_vector(bound).array[rows])
        else:  # Each row holds its own cell's 12 columns, which a broken space numbers in order.
            entries = dolfinx.fem.assemble_matrix(bound).data.reshape(-1, 6, 2, 2)
            results.append(entries.transpose(0, 2, 1, 3).reshape(-1, 12)[rows])
    return [results[0], results[1][:, ::2], results[2]]


def _dofs(V: Any, cells: np.ndarray) -> np.ndarray:
    size = V.dofmap.index_map_bs
    return (V.dofmap.list[cells, :, None] * size + np.arange(size)).reshape(len(cells), -1)
