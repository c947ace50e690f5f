"""The effective tensors of a reservoir grid's samples, whatever their shape.

For each axis, u is 0 and 1 on the sample's two ends, and nothing passes the rest of its
outline. Or else u less a rise of 1 is periodic. The tensor K maps the mean gradients of these flows
to their mean fluxes, <κ∇u> = K <∇u>, with the means taken over the sample's volume (Wu,
Efendiev and Hou, 2002). So one rock gives its own permeability in any outline, and in a box the
result is a laboratory's.

Holes and seals count as impermeable rock, so the mean gradient includes the drops across them. In a
periodic flow the Hill-Mandel condition gives it: it is the mean dissipation over the mean flux.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hpc_mcgms.linalg.tensors import Effective, effective
from hpc_mcgms.mesh.connectivity import point_pieces
from hpc_mcgms.mesh.faces import FaceSamples
from hpc_mcgms.parallel import log
from hpc_mcgms.physics.diffusion.fine import FineSolver
from hpc_mcgms.physics.diffusion.permeameter import NOTHING, Remembered, computed
from hpc_mcgms.physics.diffusion.reservoir.mimetic import Mimetic
from hpc_mcgms.physics.diffusion.volumes import Volumes

SCHEMES = {"mimetic": Mimetic, "volumes": Volumes}


class GridFlow(NamedTuple):
    """A flow through all samples.

    Attributes:
        u: (m,) at the cells' centres; NaN where no path leads from end to end.
        rises: (m, K) from there to each face.
        inflows: (m, K) ∫ κ∇u·n over each face.
    """

    u: np.ndarray
    rises: np.ndarray
    inflows: np.ndarray


class Readings(NamedTuple):
    """What a permeameter finds in s samples; NaN for the axes that were left out.

    Attributes:
        effective: Their permeability.
        conductances: (s, 3) the dissipation of each flow, which is the flux for a drop of 1.
        details: By axis, what the caller took from that flow.
    """

    effective: Effective
    conductances: np.ndarray
    details: dict[int, np.ndarray]


class GridPermeameter:
    """Measures all samples at once by one scheme. All methods are collective.

    Attributes:
        arithmetic: (s, 3) the mean of κ in each sample's cells.
        unknowns: How many the scheme has.
    """

    def __init__(
        self,
        samples: FaceSamples,
        scheme: str,
        tolerance: float,
        remembered: Remembered = computed,
    ) -> None:
        """Take a key of ``SCHEMES``, and the relative energy error of a flow."""
        self._samples = samples
        self._tolerance = tolerance
        self._remembered = remembered
        mesh = samples.hybrid
        data = mesh.cell_data
        sums = np.column_stack([samples.total(data["volume"] * k) for k in data["kappa"].T])
        self.arithmetic = sums / np.where(samples.volumes > 0, samples.volumes, np.inf)[:, None]
        # One solve serves all samples, so each is given a like share of its energy.
        self._unit = np.where(samples.volumes > 0, self.arithmetic.max(axis=1), 1)
        scaled = data | {"kappa": data["kappa"] / self._unit[samples.label, None]}
        self._mesh = replace(mesh, cell_data=scaled)
        self._forms = SCHEMES[scheme](self._mesh)
        self.unknowns = mesh.comm.allreduce(int(mesh.shared.owned.sum()))

    def sealed(
        self, axes: Sequence[int], details: Callable[[GridFlow], np.ndarray] | None = None
    ) -> Readings:
        """With u fixed on two ends, and no flow through the rest."""
        return self._readings("sealed", axes, self.sealed_flow, details)

    def sealed_flow(self, axis: int) -> GridFlow:
        """That along one axis."""
        samples, mesh = self._samples, self._mesh
        through = np.intersect1d(samples.touching(axis, 0), samples.touching(axis, 1))
        is_still = ~np.isin(samples.pieces, through)
        still = np.zeros(mesh.point_count, bool)
        still[mesh.cells[is_still]] = True
        fixed = still.copy()
        fixed[mesh.cells[:, 1:][samples.ends[axis].any(axis=0)]] = True
        solver = FineSolver(self._forms, fixed)
        u = solver.solve(np.zeros(len(fixed)), samples.end_values(axis) * ~still, self._tolerance)
        solver.close()
        flow = self._flow(u)
        flow.u[is_still] = np.nan
        return flow

    def periodic(self, axes: Sequence[int]) -> Readings:
        """With each sample repeated. A face with none opposite is a wall.

        An axis whose ends do not meet at all, as in a wedge, is sealed instead.
        """
        samples, mesh = self._samples, self._mesh
        merged, meets = samples.periodic()
        rim = mesh.cells[:, 1:][samples.ends.any(axis=(0, 1))]
        anchors = point_pieces(mesh, merged=(rim, merged[rim]))[1] == merged
        solver = FineSolver(self._forms, anchors, merged=merged)

        def flow(axis: int) -> GridFlow:
            if not meets[axis] and len(samples.bulk) == 1:
                log.warning(
                    "The grid's two ends along %s do not meet if it is repeated, so that flow is "
                    "sealed instead.",
                    "xyz"[axis],
                )
                return self.sealed_flow(axis)
            start = samples.end_values(axis)
            return self._flow(solver.solve(np.zeros(len(start)), start, self._tolerance))

        found = self._readings("periodic", axes, flow, None)
        solver.close()
        return found

    def _flow(self, u: np.ndarray) -> GridFlow:
        everywhere = slice(None)
        inflows = self._forms.forces(u, everywhere)[:, 1:] * self._unit[self._samples.label, None]
        return GridFlow(self._mesh.field(u), self._forms.rises(u, everywhere)[:, 1:], inflows)

    def _figures(
        self,
        kind: str,
        flow_along: Callable[[int], GridFlow],
        axis: int,
        details: Callable[[GridFlow], np.ndarray] | None,
    ) -> np.ndarray:
        """(s, 7) the integrals of the flux, the gradient and the dissipation; then the details."""
        flow = flow_along(axis)
        samples = self._samples
        data = self._mesh.cell_data
        normals, centres = data["link_normals"], data["link_centres"]
        if self._forms.two_point:  # Its flux runs straight across a side, wherever a face is on it.
            squares = np.vecdot(normals, normals)[..., None]
            across = normals * np.vecdot(normals, centres)[..., None] / squares.clip(1e-300)
            centres = np.where(squares > 0, across, centres)
        by_cell = [
            *np.einsum("mk,mkd->dm", flow.inflows, centres),
            *np.einsum("mk,mkd->dm", flow.rises, normals),
            np.vecdot(flow.inflows, flow.rises),
        ]
        sums = np.column_stack([samples.total(values) for values in by_cell])
        if samples.walled.any():
            if kind == "sealed":
                on_faces = np.nan_to_num(flow.u)[:, None] + flow.rises
                slopes = samples.across_holes(axis, sums[:, 3 + axis], on_faces)
            else:
                slopes = samples.bulk * sums[:, 6] / np.where(sums[:, axis] > 0, sums[:, axis], 1)
                sums[samples.walled, 3:6] = 0
            sums[samples.walled, 3 + axis] = slopes[samples.walled]
        return np.r_[sums.ravel(), details(flow) if details else []]

    def _readings(
        self,
        kind: str,
        axes: Sequence[int],
        flow_along: Callable[[int], GridFlow],
        details: Callable[[GridFlow], np.ndarray] | None,
    ) -> Readings:
        samples = self._samples
        count = len(samples.bulk)
        bulk = np.where(samples.bulk > 0, samples.bulk, 1)
        fluxes, slopes = np.zeros((2, count, 3, 3))
        conductances = np.full((count, 3), np.nan)
        kept = {}
        for axis in axes:
            figures = partial(self._figures, kind, flow_along, axis, details)
            sums, kept[axis] = np.split(self._remembered(f"{kind} {axis}", figures), [7 * count])
            flux, slope, dissipation = np.split(sums.reshape(count, 7), [3, 6], axis=1)
            flows = dissipation[:, 0] > NOTHING * self._unit * np.cbrt(bulk)
            conductances[:, axis] = dissipation[:, 0] * flows
            flows &= slope[:, axis] > 0
            fluxes[:, axis] = flux * (flows / bulk)[:, None]
            slopes[:, axis] = slope / bulk[:, None]
        most = self.arithmetic * (samples.volumes / bulk)[:, None]
        return Readings(effective(fluxes, slopes, axes, most), conductances, kept)


def share_of(values: np.ndarray, references: np.ndarray) -> np.ndarray:
    """Their ratios; 1 where both are zero, and infinite where only the reference is."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((values == 0) & (references == 0), 1, values / references)
