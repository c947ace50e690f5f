"""The staggered scheme on voxels, with its multiscale solution and its preconditioner.

Let w = A⁻¹1 be the velocity that a unit force would give each face, if mass did not have to
balance. Then u = w (f - ∇p) is Darcy's law on the voxels, with the matrix L = Gᵀ w G. Across many
pores the Schur complement Gᵀ A⁻¹ G acts as L, and inside one as the mass matrix M. It is below
both, and M⁻¹ + L⁻¹ is near its inverse however tight the rock is. The connected pieces of pore in
ever larger blocks are the continua: they make the networks on which L⁻¹ and A⁻¹ are approximated.

Lengths are in units of a voxel's shortest edge.
"""

from typing import TYPE_CHECKING

import numpy as np

from hpc_mcgms.linalg.krylov import CG, Maps, matrix_free
from hpc_mcgms.linalg.staggered import LANES, PRESSURE, Lanes
from hpc_mcgms.linalg.stopping import EnergyTest
from hpc_mcgms.parallel import freeing
from hpc_mcgms.physics.one_fluid.faces import Faces
from hpc_mcgms.physics.one_fluid.problem import (
    DARCY,
    DRAG,
    WEIGHTS,
    Drive,
    Place,
    System,
    Vectors,
    by_sample,
)

if TYPE_CHECKING:
    from hpc_mcgms.physics.one_fluid.voxels import VoxelPores

MASS = 0.5
"""The weight of M⁻¹. It makes up for the cycle, which falls short of A⁻¹."""


def _rows(x: np.ndarray) -> np.ndarray:
    return x.reshape(-1, LANES)


class Staggered(System):
    """A ``System`` with four entries for each site of the lattice."""

    width = LANES
    start_margin = 1.5  # With mass conserved, the error is at most rᵀA⁻¹r, by Prager and Synge.

    def __init__(self, pores: "VoxelPores", drive: Drive) -> None:
        self._pores, lattice, d = pores, pores.lattice, pores.mesh.dim
        self._unit = pores.steps.min()
        self._steps, self.scale, self.cycles = pores.steps / self._unit, self._unit ** (d - 2), 0
        self._volume = self._steps.prod()
        self._areas = self._volume / self._steps
        self.ids, self.length = lattice.ids, LANES * len(lattice.ids)
        live = np.zeros(len(self.ids), bool)
        live[lattice.cells] = drive.live
        self._live = lattice.extended(live)
        self._conditions = {pores.side(place): c for place, c in drive.conditions.items()}
        self._faces = faces = Faces(lattice, live, self._conditions)
        self._lanes = lanes = Lanes(lattice.near, lattice.halo, pores.continua)
        faces.tie(lanes, (self._areas / self._steps).astype(np.float32))
        if drive.depth is not None:
            lanes.ground[:, :d] += (
                DRAG * (self._unit / drive.depth) ** 2 * self._volume * faces.boxes
            )
        self._weigh(lanes.free(slice(0, d), faces.boxes > 0))
        lanes.ground[lattice.cells[drive.anchors], PRESSURE] = 1
        lanes.free(slice(PRESSURE, LANES), live[:, None])
        lanes.coarsen(slice(PRESSURE, LANES))
        counts = np.count_nonzero(faces.boxes) + live.sum(), (d + 1) * pores.continua[1]
        self.sizes = tuple(lattice.comm.allreduce(np.array(counts)).tolist())
        self._given: list[tuple[np.ndarray, int, np.ndarray]] = []
        self._force = drive.force
        self.load = self._load(drive.force).ravel()

    def _solve(self, load: np.ndarray, first: int, tolerance: float, energy: float) -> np.ndarray:
        """The Laplacians' (n, 4) solution, for a load on the lanes from ``first`` on."""
        lanes, test = self._lanes, EnergyTest()
        maps = Maps(
            self.length,
            lambda x, y: lanes.laplacians(_rows(x), _rows(y)),
            lambda b, x: lanes.cycle(_rows(b), _rows(x), first),
        )
        solver = matrix_free(self._pores.mesh.comm, maps, "darcy_", CG, "Darcy solver")
        with freeing(solver):
            test.start(tolerance, energy, None)
            solver.ksp.setConvergenceTest(test)
            solver.solve_into(load.ravel(), solution := np.zeros(self.length))
            self.cycles += solver.ksp.getIterationNumber()
        return _rows(solution)

    def _weigh(self, least: np.ndarray) -> None:
        """Set the ties of Darcy's law, given the (n, d) inverse diagonal of A."""
        d = least.shape[1]
        self._lanes.coarsen(slice(0, d))
        ones = np.zeros((len(least), LANES))
        ones[:, :d] = least > 0
        w = np.maximum(self._solve(ones, 0, WEIGHTS, 0.0)[:, :d], least)
        self._lanes.ties[:, :, PRESSURE] = w * self._areas**2

    def _load(self, force: np.ndarray) -> np.ndarray:
        faces, d = self._faces, len(force)
        load = np.zeros((len(self.ids), LANES))
        load[:, :d] = faces.boxes * (force * self._unit**2 * self._volume)
        for side, (pressure, velocity, _) in self._conditions.items():
            if pressure:
                push = (-1) ** side * pressure * self._unit * self._areas[side // 2]
                load[faces.on(side, self._live), side // 2] += push
            elif velocity is not None:
                self._impose(side, velocity, load)
        if self._given:
            forces = np.empty(self.length)
            self.multiply(self._whole(np.zeros(self.length)).ravel(), forces)
            load -= _rows(forces)
        return load

    def _impose(self, side: int, velocity: Vectors, load: np.ndarray) -> None:
        """Hold the faces on a side, and add the shear on those beside it to the load."""
        lattice, faces, (across, end) = self._pores.lattice, self._faces, divmod(side, 2)
        corner, steps = self._pores.mesh.bounds[0], self._pores.steps
        for axis, box in enumerate(faces.boxes.T):
            beside = np.flatnonzero((lattice.on_side >> side & 1) * box)
            sites = faces.on(side, self._live) if axis == across else beside
            offset = np.full(lattice.dim, 0.5)
            offset[across], offset[axis] = end, 0
            values = velocity(corner + (lattice.places(sites) + offset) * steps)[:, axis]
            if axis == across:
                self._given.append((sites, axis, values))
            else:
                load[sites, axis] += (
                    2 * self._areas[across] / self._steps[across] * box[sites] * values
                )

    def _whole(self, x: np.ndarray) -> np.ndarray:
        """(n, 4) a solution with the given velocities."""
        rows = _rows(x).copy() if self._given else _rows(x)
        for sites, axis, values in self._given:
            rows[sites, axis] = values
        return rows

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        """Without a stored matrix."""
        self._lanes.multiply(self._areas, _rows(x), _rows(y))

    def precondition(self, load: np.ndarray, out: np.ndarray) -> None:
        """One cycle serves A and L."""
        self._lanes.cycle(_rows(load), _rows(out), mass=MASS / self._volume)

    def balance(self) -> float:
        """Evenly."""
        sources, live = _rows(self.load)[:, PRESSURE], self._live[: len(self.ids)]
        sums = np.array([sources.sum(), abs(sources).sum(), live.sum()])
        net, gross, count = self._pores.mesh.comm.allreduce(sums)
        sources -= live * net / count
        return 2 * abs(net) / gross if gross else 0.0

    def start(self) -> np.ndarray:
        """Darcy's flow conserves mass, so its best multiple has too little permeability."""
        d, load, comm = len(self._steps), _rows(self.load), self._pores.mesh.comm
        w = self._lanes.ties[:, :, PRESSURE] / self._areas**2
        x, image = np.zeros(load.shape), np.empty(load.shape)
        x[:, :d] = w * load[:, :d]
        energy = comm.allreduce(float(np.vdot(x, load)))
        self.multiply(x, image)
        image[:, :PRESSURE] = 0
        image[:, PRESSURE] -= load[:, PRESSURE]
        x = self._solve(image, PRESSURE, DARCY, 0.0 if self._given else energy)
        self.multiply(x, image)
        np.subtract(load, image, out=image)
        x[:, :d] = w * image[:, :d]
        if not self._given:
            work = self.totals(x, image)[0]
            self._lanes.laplacians(x, image)
            loss = self.totals(x, image)[0]
            x[:, :d] *= (work / np.where(loss > 0, loss, 1))[self._pores.lattice.sample, None]
        return x.ravel()

    def totals(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """By the sites' samples."""
        a, b, pores = _rows(a), _rows(b), self._pores
        velocities = np.einsum("ij,ij->i", a[:, :PRESSURE], b[:, :PRESSURE])
        products = velocities, a[:, PRESSURE] * b[:, PRESSURE]
        return np.array([by_sample(pores, part, pores.lattice.sample) for part in products])

    def in_cells(self, x: np.ndarray) -> np.ndarray:
        """A voxel's velocity is the mean of its faces'."""
        lattice, rows = self._pores.lattice, self._whole(x)
        cells, found = lattice.cells, np.empty((len(lattice.cells), lattice.dim + 1))
        for axis in range(lattice.dim):
            u = lattice.extended(rows[:, axis])
            found[:, axis] = (u[cells] + u[lattice.near[cells, 2 * axis + 1]]) / 2
        found[:, -1] = rows[cells, PRESSURE] / self._unit
        return found

    def on_boundary(self, x: np.ndarray, place: Place) -> np.ndarray:
        """The pressure is extrapolated from the first two voxels; from one, it is hydrostatic."""
        pores, lattice, side = self._pores, self._pores.lattice, self._pores.side(place)
        rows, sites = self._whole(x), self._faces.on(side, self._live)
        inside = lattice.near[sites, side - 1] if side % 2 else sites
        p, second = lattice.extended(rows[:, PRESSURE]), lattice.near[inside, side ^ 1]
        head = -((-1) ** side) * self._force[side // 2] * pores.steps[side // 2]
        rise = np.where(self._live[second], (p[inside] - p[second]) / self._unit, head)
        pressure = p[inside] / self._unit + rise / 2
        values = np.ones(len(sites)), (-1) ** side * rows[sites, side // 2], pressure
        area = pores.steps.prod() / pores.steps[side // 2]
        return area * np.array([by_sample(pores, v, lattice.sample[sites]) for v in values])

    def narrow(self, x: np.ndarray) -> np.ndarray:
        """A face dissipates its flux times the viscous force on it."""
        forces = np.empty((len(self.ids), LANES))
        self._lanes.laplacians(_rows(x), forces)
        whole = self.totals(x, forces)[0]
        forces[:, : len(self._steps)] *= self._faces.narrow()
        return (self.totals(x, forces)[0] / np.where(whole > 0, whole, np.inf)).clip(0, 1)
