"""Stokes flow in each piece, as the elements of a subdomain.

With the leaks r, the uniform divergence Θ and the mean pressure P, a piece K adds

    ½ μ a(v, v) - (f, v) + (p, Θ - div v) ± <p, r> + ½ (μ Θ, Θ) - |K| P Θ

to a saddle-point functional. P enforces Θ = 0, so the sum is the Taylor-Hood problem. Without P
any trace has an extension of uniform divergence, which is the paper's (39).
"""

from collections.abc import Iterable

import numpy as np

from hpc_mcgms.linalg.frontal import ELIMINATE, FIX, KEEP, MULTIPLIER
from hpc_mcgms.physics.stokes.flow import Flow, Forcing
from hpc_mcgms.physics.stokes.problem import FACET_NODES
from hpc_mcgms.physics.stokes.unknowns import Unknowns
from hpc_mcgms.ragged import spans, summed
from hpc_mcgms.substructure.direct import Direct
from hpc_mcgms.substructure.skeleton import Skeleton
from hpc_mcgms.substructure.subdomain import Elements, Layout

SLACK = 1e-6
"""The mass defect that a pressure difference along an edge's facet may cause, in units of h² / μ.
It determines the pressure at a vertex all of whose velocities lie on the skeleton."""


class PieceForms:
    """One piece's elements: its cells, its facets on edges, and the coupling of P and Θ.

    Attributes:
        layout: Their unknowns, of which the trace comes first.
        dofs: (cells, 15) each cell's velocities and pressures among these.
        load: That of the body force and tractions.
    """

    def __init__(self, unknowns: Unknowns, number: int) -> None:
        stokes, piece, sign = unknowns.stokes, unknowns.pieces[number], unknowns.faces.sign
        cells, mesh, m = piece.cells, stokes.mesh, len(piece.cells)
        self._stokes, self._cells, self._mu = stokes, cells, np.zeros(m)
        nodes = np.unique(stokes.node_ids[cells], return_inverse=True)[1].reshape(m, 6, 1)
        on_skeleton = unknowns.velocity[cells]
        inside = np.where(on_skeleton < 0, len(unknowns.ids) + 2 * nodes + [0, 1], on_skeleton)
        names = np.union1d(piece.trace, inside)
        pressure = len(names) + np.unique(mesh.cells[cells], return_inverse=True)[1].reshape(m, 3)
        theta = int(pressure.max()) + 1
        padding = theta + 1  # Fills up the small elements.
        self.dofs = np.hstack([names.searchsorted(inside).reshape(m, 12), pressure])
        role = np.full(padding + 1, ELIMINATE)
        role[: len(piece.trace)], role[pressure], role[padding] = KEEP, MULTIPLIER, FIX
        if unknowns.is_open[number]:
            role[theta] = FIX
        self.load = np.bincount(self.dofs[:, :12].ravel(), stokes.load[cells].ravel(), len(role))

        cell, facet = np.nonzero(sign[cells])
        elements = np.full((m + len(cell) + 1, 16), padding)
        elements[:m, :15], elements[:m, 15] = self.dofs, theta
        elements[m:-1, :2] = pressure[cell[:, None], FACET_NODES[facet, :2]]
        elements[m:-1, 2:4] = names.searchsorted(unknowns.leaks[cells[cell], facet])
        elements[-1, :2] = piece.pressure, theta
        self.layout = Layout(elements, mesh.centroids[cells[np.r_[:m, cell, 0]]], role)
        self._length = np.linalg.norm(stokes.normals[cells[cell], facet], axis=1)
        self._beside, area = cell, stokes.area[cells]
        lower = np.zeros((len(elements), 16, 16))
        lower[:m, 12:15, :12], lower[:m, 15, 12:15] = stokes.divergence[cells], area[:, None] / 3
        lower[m:-1, 2, 0] = lower[m:-1, 3, 1] = sign[cells[cell], facet] * self._length / 2
        lower[-1, 1, 0] = -area.sum()
        self._matrices = lower + lower.transpose(0, 2, 1)

    def loaded(self, forcing: Forcing | None) -> np.ndarray:
        """A new vector with the whole load."""
        if forcing is None:
            return self.load.copy()
        return self.load + summed(self.dofs[:, :12], forcing.loads[self._cells], len(self.load))

    def elements(self, mu: np.ndarray, forcing: Forcing | None = None) -> Elements:
        """The matrices for the viscosities of the piece's cells."""
        changed = np.flatnonzero(mu != self._mu)
        cells, self._mu = self._cells[changed], mu
        self._matrices[changed, :12, :12] = mu[changed, None, None] * self._stokes.viscous[cells]
        self._matrices[changed, 15, 15] = mu[changed] * self._stokes.area[cells]
        slack = SLACK * self._length**2 / mu[self._beside]
        self._matrices[len(mu) : -1, :2, :2] = slack[:, None, None] * [[-1, 1], [1, -1]]
        if forcing is not None and len(forcing.cells):
            place = forcing.cells.searchsorted(self._cells).clip(max=len(forcing.cells) - 1)
            own = np.flatnonzero(forcing.cells[place] == self._cells)
            self._matrices[own, :12, :12] += forcing.matrices[place[own]]
            self._mu = mu.copy()
            self._mu[own] = 0  # So that they are made anew.
        return Elements(self._matrices)


class Pieces:
    """This rank's pieces as subdomains. Only creation is collective.

    Attributes:
        unknowns, skeleton: What joins them.
        subdomains: By global number.
        mu: (m,) the viscosities that they were condensed with.
        load: The condensed load, a split vector.
        own_energy: For each, the dissipation of the flow that the load drives with a zero trace.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns, self.mu = unknowns, np.zeros(len(unknowns.pressure))
        self._forms = {number: PieceForms(unknowns, number) for number in unknowns.pieces}
        subdomains = Direct.many([forms.layout for forms in self._forms.values()])
        self.subdomains = dict(zip(self._forms, subdomains, strict=True))
        index = {number: piece.trace for number, piece in unknowns.pieces.items()}
        self.skeleton = Skeleton(unknowns.comm, unknowns.ids, index, self.subdomains)
        self.load, self.own_energy = self.skeleton.no_load(), dict.fromkeys(self._forms, 0.0)
        self._parts = spans({number: len(forms.load) for number, forms in self._forms.items()})
        self._interiors = np.zeros(sum(len(forms.load) for forms in self._forms.values()))
        self._kept, dofs = np.empty_like(self.skeleton.rows), np.zeros((len(self.mu), 15), np.intp)
        for number, forms in self._forms.items():
            start = self._parts[number].start
            dofs[unknowns.pieces[number].cells] = start + forms.dofs
            self._kept[self.skeleton.spans[number]] = start + forms.layout.kept
        self._velocity, self._pressure = dofs[:, :12].reshape(-1, 6, 2).copy(), dofs[:, 12:].copy()

    def update(
        self, mu: np.ndarray, numbers: Iterable[int], forcing: Forcing | None = None
    ) -> None:
        """Condense these pieces with (m,) viscosities, and what the fluids add."""
        for number in numbers:
            cells, forms = self.unknowns.pieces[number].cells, self._forms[number]
            subdomain, self.mu[cells] = self.subdomains[number], mu[cells]
            subdomain.update(forms.elements(mu[cells], forcing))
            if forcing is not None or forms.load.any():
                y = self._interiors[self._parts[number]] = subdomain.condense(forms.loaded(forcing))
                self.load[self.skeleton.spans[number]] = y[forms.layout.kept]
                self.own_energy[number] = y @ subdomain.weigh(y)

    def downscale(self, x: np.ndarray) -> Flow:
        """The fine flow of a skeleton vector."""
        fields = self._interiors.copy()
        fields[self._kept] = x.take(self.skeleton.rows)
        for number, subdomain in self.subdomains.items():
            subdomain.extend(fields[self._parts[number]])
        return Flow(fields.take(self._velocity), fields.take(self._pressure))

    def extend(self, number: int, traces: np.ndarray) -> np.ndarray:
        """(cells, 12, k) a piece's unloaded velocities with (trace, k) traces."""
        fields = np.zeros((len(self._forms[number].load), traces.shape[1]))
        fields[: len(traces)] = traces
        return self.subdomains[number].extend(fields)[self._forms[number].dofs[:, :12]]
