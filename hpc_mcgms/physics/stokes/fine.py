"""The fine Stokes solve, by substructuring.

Each rank is one subdomain. The unknowns that ranks share form a distributed PETSc system with the
options prefix ``-fine_``, by default for MUMPS LDLᵀ.
"""

import numpy as np

from hpc_mcgms.errors import SolverError
from hpc_mcgms.linalg.frontal import ELIMINATE, FIX, KEEP, MULTIPLIER
from hpc_mcgms.linalg.solvers import CHOLESKY
from hpc_mcgms.mesh.connectivity import pieces
from hpc_mcgms.parallel import SharedIndex
from hpc_mcgms.physics.stokes.flow import Flow, FlowSolver, Forcing
from hpc_mcgms.physics.stokes.problem import Stokes
from hpc_mcgms.ragged import summed
from hpc_mcgms.substructure.direct import Direct
from hpc_mcgms.substructure.subdomain import Elements, Layout
from hpc_mcgms.substructure.system import CoarseSystem, Role

TOLERANCE = 1e-7
"""The largest residual of a solve, relative to the sum of its terms' sizes."""

_INTERFACE = Role("fine_", "fine Stokes solve", CHOLESKY | {"mat_mumps_icntl_14": 100})


class FineSolver(FlowSolver):
    """Solves the Taylor-Hood problem. It needs no coarse grid, basis or continua."""

    phase = "fine"
    probes_cheaply = True

    def __init__(self, stokes: Stokes, *_: object) -> None:
        self.readings = {}
        self._stokes, mesh = stokes, stokes.mesh
        comm, m = mesh.comm, len(mesh.cells)
        ids, nodes = stokes.distinct_nodes()
        velocity = (2 * nodes[..., None] + np.arange(2)).reshape(m, 12)
        self._dofs = np.hstack([velocity, 2 * len(ids) + mesh.cells])
        pressure_ids = 4 * (mesh.point_ids << 32 | mesh.point_ids) + 2
        global_ids = np.concatenate([(4 * ids[:, None] + [0, 1]).ravel(), pressure_ids])
        self._shared = SharedIndex(comm, global_ids)

        role = np.where(global_ids % 4 == 2, MULTIPLIER, ELIMINATE)
        role[self._shared.sum(np.ones(len(role), int)) > 1] = KEEP
        role[velocity[stokes.fixed.repeat(2, axis=1)]] = FIX
        if stokes.floating:  # Fix the pressure at the first vertex of each pore.
            role[2 * len(ids) + np.flatnonzero(np.isin(mesh.point_ids, pieces(mesh)))] = FIX
        self._free = role != FIX
        [self._subdomain] = Direct.many([Layout(self._dofs, mesh.centroids, role)])
        kept = self._subdomain.layout.kept
        self._interface = CoarseSystem(comm, _INTERFACE, [global_ids[kept]])
        self._kept = kept[np.argsort(global_ids[kept])]

        self._matrices = np.zeros((m, 15, 15))
        self._matrices[:, 12:, :12] = stokes.divergence
        self._matrices[:, :12, 12:] = stokes.divergence.transpose(0, 2, 1)
        self._mu = np.zeros(m)
        self._given = np.flatnonzero(stokes.fixed.any(axis=1))
        self._load = self._gather(np.pad(stokes.load, ((0, 0), (0, 3))))

    def solve(
        self,
        mu: np.ndarray,
        continuum: object = None,
        count: int = 0,
        forcing: Forcing | None = None,
    ) -> Flow:
        """The flow for the (m,) viscosities. A floating pressure has zero mean. Collective."""
        stokes, comm = self._stokes, self._stokes.mesh.comm
        changed = np.flatnonzero(mu != self._mu)
        self._matrices[changed, :12, :12] = mu[changed, None, None] * stokes.viscous[changed]
        self._mu, load = mu.copy(), self._load
        if forcing is not None:
            self._matrices[forcing.cells, :12, :12] += forcing.matrices
            self._mu[forcing.cells] = 0  # So that they are made anew.
            load = load + summed(self._dofs[:, :12], forcing.loads, len(load))
        values = stokes.values[self._given].reshape(-1, 12, 1)
        lifted = (self._matrices[self._given, :, :12] @ values)[..., 0]
        b = load - self._gather(lifted, self._given)

        if comm.allreduce(len(changed) + (0 if forcing is None else len(forcing.cells))):
            self._subdomain.update(Elements(self._matrices))
            self._interface.assemble([self._subdomain.schur])
        x = self._subdomain.condense(b * self._free)
        x[self._kept] = self._interface.solve(x[self._kept])
        x = self._subdomain.extend(x)[self._dofs]
        x[self._given, :12] += values[..., 0]
        self._check(x, lifted, load)
        pressure = x[:, 12:].copy()
        if stokes.floating:
            sums = np.array([stokes.area @ pressure.mean(axis=1), stokes.area.sum()])
            pressure -= np.divide(*comm.allreduce(sums))
        return Flow(x[:, :12].reshape(-1, 6, 2).copy(), pressure)

    def single(self) -> Flow:
        """The same for a unit viscosity."""
        return self.solve(np.ones(len(self._mu)))

    def probe(self, mu: np.ndarray, forcing: Forcing | None) -> Flow:
        """A ``solve``, which keeps the factors if the viscosities are the last ones."""
        return self.solve(mu, forcing=forcing)

    def close(self) -> None:
        """Free the PETSc objects. Collective."""
        self._interface.close()

    def _gather(self, terms: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        return summed(self._dofs[cells], terms, len(self._free))

    def _check(self, x: np.ndarray, lifted: np.ndarray, load: np.ndarray) -> None:
        """Compare the residual of the momentum equation with the forces of the cells."""
        comm = self._stokes.mesh.comm
        forces = (self._matrices @ x[..., None])[..., 0]
        residual = self._shared.sum(self._gather(forces) - load) * self._free
        momentum = residual[: len(residual) - len(self._stokes.mesh.points)]
        terms = momentum, forces[:, :12], lifted[:, :12]
        error, *sizes = np.sqrt(comm.allreduce(np.array([np.vdot(a, a) for a in terms])))
        if not error <= TOLERANCE * sum(sizes):
            raise SolverError(
                f"The fine Stokes solve left a residual of {error:.1e} in forces of "
                f"{sum(sizes):.1e}. Check that walls or a given velocity hold the fluid, and any "
                "-fine_ options."
            )
