"""A sample cut across its flow into slabs, and what a closure is fitted to in each.

The continua are the connected phase 1, phase 2, and all islands of phase 1, in this order.
"""

from typing import NamedTuple

import numpy as np

from hpc_mcgms.parallel import freeing
from hpc_mcgms.physics.stokes.core_flood import Pressures
from hpc_mcgms.physics.stokes.fine import FineSolver
from hpc_mcgms.physics.stokes.flow import Flow, Forcing, is_phase_2
from hpc_mcgms.physics.stokes.gauge import mean_velocity
from hpc_mcgms.physics.stokes.problem import Stokes
from hpc_mcgms.ragged import summed

SLABS = 32

MARGIN = SLABS // 8
"""The slabs at each end where the flow has not settled, or a packing has no grains."""

WAVES = 4
"""Of a probing force along the sample; across it they are about as long."""

PROBES = (
    *("volume", "phase_2", "flux", "flux_2", "dissipation"),
    *("pushed", "pushed_in_waves", "sheared", "jump", "pure"),
)
"""What ``Slabs.probe`` returns for each slab. All but the last two are integrals over it."""


class Rock(NamedTuple):
    """What one fluid tells of a sample, without its ends.

    ``scatter`` is the relative standard error of the permeability, by that of the sample's parts.
    """

    porosity: float
    permeability: float
    scatter: float


class Slabs:
    """Equal slabs from the inlet to the outlet. All is collective.

    Attributes:
        length, width: Of the sample, along the flow and across it.
        along: (m,) how far each cell lies from the inlet's side.
        index: (m,) each cell's slab.
        volumes: Their pore volumes.
    """

    def __init__(self, stokes: Stokes, axis: int, sign: int) -> None:
        """The flow runs along an axis, forwards if the sign is 1."""
        self._stokes, self._axis, self._sign = stokes, axis, sign
        x, size = stokes.mesh.centroids - stokes.mesh.bounds[0], np.ptp(stokes.mesh.bounds, axis=0)
        self.length, self.width = float(size[axis]), float(size[1 - axis])
        self.along = x[:, axis] if sign > 0 else self.length - x[:, axis]
        self._across = x[:, 1 - axis]
        self.index = (SLABS * self.along / self.length).astype(int)
        self.volumes = self._sums(stokes.area)[0]

    @property
    def wavenumbers(self) -> tuple[float, float]:
        """Of the probing forces, along the sample and across it."""
        across = max(1, round(WAVES * self.width / self.length))
        return 2 * np.pi * WAVES / self.length, 2 * np.pi * across / self.width

    def flux(self, flow: Flow) -> float:
        """What passes from the inlet to the outlet."""
        return self._sums(self._moment(flow)).sum() / self.length

    def resistances(self, single: Flow) -> np.ndarray:
        """Each slab's pressure drop for a unit flux of unit viscosity, by its dissipation."""
        return self._sums(self._stokes.dissipation(single.velocity))[0] / self.flux(single) ** 2

    def rock(self, single: Flow) -> Rock:
        """From the flow of one fluid of unit viscosity."""
        inner, side = slice(MARGIN, -MARGIN), self.length / SLABS
        parts = self.resistances(single)[inner].reshape(-1, MARGIN).mean(axis=1)
        return Rock(
            self.volumes[inner].mean() / side / self.width,
            side / self.width / parts.mean(),
            parts.std(ddof=1) / parts.mean() / np.sqrt(len(parts)),
        )

    def continua(self, shares: np.ndarray, isolated: np.ndarray) -> np.ndarray:
        """(3, m) each cell's share of the continua, from phase 2's and the mask of the islands.

        A film thinner than half a cell is connected only beside a connected cell.
        """
        mesh, phase = self._stokes.mesh, is_phase_2(shares)
        beside = np.zeros(mesh.point_count, bool)
        beside[mesh.cells[~phase & ~isolated]] = True
        connected = mesh.shared.max(beside)[mesh.cells].any(axis=1) & ~isolated
        return np.array([(1 - shares) * connected, shares, (1 - shares) * ~connected])

    def amounts(self, continua: np.ndarray) -> np.ndarray:
        """(3, slabs) the volumes of the continua."""
        return self._sums(*(continua * self._stokes.area))

    def probe(self, continua: np.ndarray, mu: np.ndarray, flow: Flow) -> np.ndarray:
        """(probes, slabs) the ``PROBES`` of a frozen state, whose flow may have capillarity.

        A force on a continuum is the multiplier of the paper's constraint on its average, so the
        responses to forces span the paper's N and M. Each is taken at no net flux:

        - ``pushed`` is phase 2's velocity under a uniform force on it;
        - ``pushed_in_waves`` is the work of a force on it that waves along the sample;
        - ``sheared`` is the work of a force on all fluid that waves across the sample.

        ``jump`` is P₂ - P₁ less its viscous part, and ``pure`` the volume that has measured it.
        """
        stokes, second, (along, across) = self._stokes, continua[1], self.wavenumbers
        with freeing(FineSolver(stokes)) as solver:
            plain = solver.solve(mu)
            base = self._moment(plain)
            total = self._sums(base).sum()

            def work(force: np.ndarray) -> np.ndarray:
                loads = np.zeros((len(mu), 6, 2))
                loads[:, 3:, self._axis] = (self._sign * force * stokes.area / 3)[:, None]
                moment = self._moment(solver.probe(mu, Forcing.of_loads(loads)))
                return force * (moment - base * self._sums(moment).sum() / total)

            phase = along * self.along
            waves = work(second * np.cos(phase)) + work(second * np.sin(phase))
            works = work(second), waves, 2 * work(np.cos(across * self._across))
        volumes = stokes.area, second * stokes.area
        dissipation = mu * stokes.dissipation(plain.velocity)
        share = self.flux(flow) * self.length / total
        jump = self._jump(continua, flow.pressure - share * plain.pressure)
        return np.vstack([self._sums(*volumes, base, second * base, dissipation, *works), jump])

    def _jump(self, continua: np.ndarray, pressure: np.ndarray) -> np.ndarray:
        """(2, slabs) P₂ - P₁ of the connected phases, and the lesser of their pure volumes.

        Both are taken over a ``MARGIN`` on each side, since a sharp front leaves no slab with both.
        """
        weights = list(map(Pressures(self._stokes).weights, continua[:2]))
        sums = self._sums(*weights, *(w * pressure.mean(axis=1) for w in weights))
        sums = sums @ (abs(np.subtract.outer(*[np.arange(SLABS)] * 2)) <= MARGIN)
        first, second = sums[2:] / np.maximum(sums[:2], np.finfo(float).tiny)
        return np.array([second - first, sums[:2].min(axis=0)])

    def _moment(self, flow: Flow) -> np.ndarray:
        """(m,) the integral of the velocity along the flow."""
        return self._sign * self._stokes.area * mean_velocity(flow)[:, self._axis]

    def _sums(self, *terms: np.ndarray) -> np.ndarray:
        sums = np.array([summed(self.index, term, SLABS) for term in terms])
        return self._stokes.mesh.comm.allreduce(sums)
