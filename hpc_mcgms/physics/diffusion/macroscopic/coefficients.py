"""The coefficients of the macroscopic equations, as means over each block K.

As in section 3.1 of the paper, with B_i = N_i I + ∇M_i:

    α_ij = <κ ∇N_i·∇N_j>,  β_ij = <κ ∇N_i·B_j>,  γ_ij = <κ B_iᵀ∇N_j>,  θ_ij = <κ B_iᵀB_j>,
    F_j = <f N_j>,  G_j = <f M_j>.
"""

from dataclasses import dataclass

import numpy as np

from hpc_mcgms.physics.diffusion import loads
from hpc_mcgms.physics.diffusion.macroscopic.cells import CellFunctions
from hpc_mcgms.physics.diffusion.model import EllipticModel
from hpc_mcgms.physics.diffusion.wells import Wells


@dataclass
class Coefficients:
    """All that the macroscopic equations know of one block with c continua.

    An index of length 1 + d stands for U and then its derivatives.

    Attributes:
        number: The block.
        continua: (c,) its continua.
        energy: (c, 1 + d, c, 1 + d) the symmetric matrix [[α, β], [γ, θ]].
        load: (c, 1 + d) [F, G].
        fraction: (c,) the share of its volume that each continuum takes.
        moment: (c, c, d) the average of N_j (x - centre) over continuum i.
    """

    number: int
    continua: np.ndarray
    energy: np.ndarray
    load: np.ndarray
    fraction: np.ndarray
    moment: np.ndarray

    def named(self) -> dict[str, np.ndarray]:
        """The arrays by their symbols, each with its continua as the first one or two axes."""
        energy = self.energy.transpose(0, 2, 1, 3)
        return {
            "alpha": energy[:, :, 0, 0],
            "beta": energy[:, :, 0, 1:],
            "gamma": energy[:, :, 1:, 0],
            "theta": energy[:, :, 1:, 1:],
            "moment": self.moment,
            "F": self.load[:, 0],
            "G": self.load[:, 1:],
            "fraction": self.fraction,
        }


BY_PAIR = ("alpha", "beta", "gamma", "theta", "moment")
"""The symbols that have two continua."""


class Integrator:
    """Turns cell functions into coefficients, with the case's sources. Creation is collective."""

    def __init__(self, model: EllipticModel) -> None:
        self._model, mesh, source = model, model.mesh, model.case.source
        self._f = loads.source_density(source, mesh)

        # Blocks of one colour share no vertex, so a vector for each keeps their loads apart.
        bits = 1 << np.arange(mesh.dim)
        self._colour = model.grid.index(np.arange(len(model.grid.owner))) % 2 @ bits
        colours = self._colour[mesh.cell_data["block"]]
        self._local = np.zeros((2**mesh.dim, mesh.point_count))
        wells = Wells(mesh, source.points)
        places = colours[wells.cells, None], mesh.cells[wells.cells]
        np.add.at(self._local, places, wells.amounts())
        for name, facets in loads.boundary_facets(mesh, model.case.boundary).items():
            if flux := model.case.boundary[name].flux:
                g = loads.function_of(flux, f"boundary.{name}.flux")
                for colour, vector in enumerate(self._local):
                    vector += model.forms.flux(facets * (colours == colour), g)

    def __call__(self, functions: CellFunctions) -> Coefficients:
        """The coefficients of one block."""
        (block, continua, x, N, M, lift), model = functions, self._model
        (_, c, d), cells = M.shape, block.layout.dofs

        # The columns ∇N_i and B_i of every continuum, then the lift's.
        nodal = np.concatenate([N[..., None], M], axis=2).reshape(len(N), -1)
        D, drifts = model.forms.roots(block.cells, np.column_stack([nodal, lift])[cells], N[cells])
        for axis in range(d):
            D[:, 1 + axis : -1 : 1 + d] += drifts[..., axis]
        gram = D.T @ D

        # Wells and fluxes are not spread over the block, so G takes their position too.
        local = self._local[self._colour[block.number], block.vertices]
        spread = (
            0
            if self._f is None
            else np.bincount(cells.ravel(), model.forms.loads(self._f, block.cells).ravel())
        )
        load = ((spread + local) @ nodal - gram[-1, :-1]).reshape(c, 1 + d)
        load[:, 1:] += (N.T * local) @ x
        _, volumes, C = model.blocks.constraints(block)
        volume = np.ptp(model.grid.bounds(block.number), axis=0).prod()
        energy = gram[:-1, :-1].reshape(c, 1 + d, c, 1 + d) / volume
        moment = np.tensordot(C, N[..., None] * x[:, None], 1)
        return Coefficients(block.number, continua, energy, load / volume, volumes / volume, moment)
