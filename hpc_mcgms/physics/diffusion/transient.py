"""storage du/dt - div(κ ∇u) = f, stepped on a coarse space."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hpc_mcgms.io.case.elliptic import Time
from hpc_mcgms.io.media.load import load_cell_values
from hpc_mcgms.parallel import collective
from hpc_mcgms.physics.diffusion import loads
from hpc_mcgms.physics.diffusion.model import EllipticModel
from hpc_mcgms.physics.diffusion.wells import Wells
from hpc_mcgms.substructure.coarse import unknowns_of
from hpc_mcgms.substructure.loads import condense_dirichlet, cut, middle
from hpc_mcgms.substructure.subdomain import Elements
from hpc_mcgms.substructure.system import SHIFT, CoarseSystem

GAMMA = 1 - np.sqrt(0.5)
"""Of the two-stage SDIRK scheme: second order, L-stable, and with one matrix for both stages."""


class Stage(NamedTuple):
    """A solution u of (A + M / (γ Δt)) u = f + M z / (γ Δt), and its history z."""

    state: np.ndarray
    history: np.ndarray


def march(
    solve: Callable[[int, np.ndarray], np.ndarray], start: np.ndarray, steps: int, first: int = 0
) -> Iterator[tuple[Stage, Stage]]:
    """Yield each step's stages, which ``solve(step, z)`` gives. The second is the new state."""
    state = start
    for step in range(first, steps):
        early = Stage(solve(step, state), state)
        history = state + (1 - GAMMA) / GAMMA * (early.state - state)
        state = solve(step, history)
        yield early, Stage(state, history)


class Evolution:
    """The fine data of a time-dependent case. Collective.

    Attributes:
        times: (steps + 1,) the time levels.
        outputs: The levels whose fields are written.
        weight: 1 / (γ Δt).
        storage: (m,) by cell.
        shift: The multiple of the mass matrix that the model's stiffness includes.
        initial: (n,) the initial state.
        values: (n,) the Dirichlet data.
        steady: (n,) this rank's part of the load of sources and fluxes.
        rates: (steps, points) each well's mean rate during each step.
    """

    def __init__(self, model: EllipticModel, time: Time) -> None:
        case, mesh, forms = model.case, model.mesh, model.forms
        self.model, self.times = model, np.linspace(0, time.end, time.steps + 1)
        self.outputs = np.unique(np.rint(np.linspace(0, time.steps, time.outputs + 1)).astype(int))
        self.weight = time.steps / (GAMMA * time.end)
        self.storage = loads.storage_of(case, mesh)
        self.shift = 0.0 if forms.reaction is None else 1 / time.end
        self.capacity = forms.source(self.storage)
        self.initial = np.zeros(mesh.point_count)
        if case.initial is not None and case.initial.formula is not None:
            formula = loads.function_of(case.initial.formula, "initial.formula")
            with collective(model.comm):
                self.initial = formula(mesh.points)
        elif case.initial is not None:
            values = load_cell_values(case.initial, mesh.geometry, "initial")
            self.initial = forms.spread(values, self.storage)
        self.values, self.steady = loads.boundary_data(forms, case.boundary)
        if (vector := loads.source_vector(forms, case.source)) is not None:
            self.steady += vector
        points = case.source.points
        self.wells = Wells(mesh, points)
        starts = [0.0 if point.start is None else point.start for point in points]
        stops = [time.end if point.stop is None else point.stop for point in points]
        self.rates = np.diff(np.clip(self.times[:, None], starts, stops), axis=0)
        self.rates *= self.wells.rates * time.steps / time.end

    def load(self, step: int) -> np.ndarray:
        """(n,) this rank's part of the whole load during a step."""
        return self.steady + self.wells.vector(self.rates[step])

    def mass(self, u: np.ndarray) -> np.ndarray:
        """(n,) this rank's part of ∫ storage u v."""
        mass = Elements(self.model.forms.mass(slice(None)), self.storage)
        return mass.multiply(self.model.mesh.cells, u)

    def stiffness(self, u: np.ndarray) -> np.ndarray:
        """(n,) this rank's part of a(u, v)."""
        return self.model.forms.diffusion(slice(None)).multiply(self.model.mesh.cells, u)


class CoarseEvolution:
    """The Galerkin system of an evolution in one space. Collective.

    A state is the coefficients of u - ``lifting``, and then the multiple of ``initial - lifting``
    that it holds, which is not zero only during the first step.
    """

    def __init__(self, data: Evolution, name: str, bubbles: dict[int, np.ndarray]) -> None:
        """Take the name of a space, and for some blocks (n, b) more interiors of unit energy."""
        model, self.data = data.model, data
        multiscale, condensation = model.multiscale, model.condensation
        space, dirichlet = multiscale.space(name), condense_dirichlet(condensation, data.values)
        varying = multiscale.lift(name, dirichlet).downscale()
        self.lifting = varying + dirichlet.offset
        if model.medium.floating:  # A background pressure would cost digits.
            self.lifting += middle(model.comm, data.initial)
        self.functions, self._masses, matrices, ids = {}, [], [], []
        for number, block in model.blocks.items():
            coarse, own = (
                space.functions[number],
                bubbles.get(number, np.zeros((len(block.vertices), 0))),
            )
            interiors = np.hstack([condensation.interior(number, space.multipliers[number]), own])
            traces = np.pad(coarse.traces, ((0, 0), (0, own.shape[1])))
            self.functions[number] = phi = condensation.extend(number, traces, interiors)
            storage = Elements(model.forms.mass(block.cells), data.storage[block.cells])
            mass = data.weight * phi.T @ storage.multiply(block.layout.dofs, phi)
            matrix, k = np.eye(len(mass)), len(coarse.ids)
            matrix[:k, :k] = coarse.matrix
            matrix += (1 - data.shift / data.weight) * mass + SHIFT * np.diag(mass.diagonal())
            self._masses.append(mass)
            matrices.append(matrix)
            more = unknowns_of(np.array([space.group_count + number]), np.array([own.shape[1]]))
            ids.append(np.concatenate([coarse.ids, more]))
        positions = model.grid.index(np.array(list(model.blocks), int))
        self.system = CoarseSystem(model.comm, multiscale.role, ids, positions=positions)
        self.system.assemble(matrices)
        self.start = np.append(self.system.zeros(), 1.0)
        self._columns = dict(zip(self.functions, self.system.columns, strict=True))
        # The lifting's constant exerts no force, and would only add round-off.
        self._steady = self._restrict(data.steady - data.stiffness(varying))
        self._initial = data.weight * self._restrict(data.mass(data.initial - self.lifting))
        wells, self._wells = data.wells, np.zeros((data.rates.shape[1], len(self._steady)))
        for well, cell, weights in zip(wells.which, wells.cells, wells.weights, strict=True):
            block = model.blocks[model.mesh.cell_data["block"][cell]]
            dofs = block.layout.dofs[np.searchsorted(block.cells, cell)]
            self._wells[well, self._columns[block.number]] = (
                weights @ self.functions[block.number][dofs]
            )

    def _restrict(self, vector: np.ndarray) -> np.ndarray:
        load = self.system.zeros()
        for number, part in cut(self.data.model.condensation, vector).items():
            load[self._columns[number]] += part @ self.functions[number]
        return load

    def states(
        self, first: int = 0, start: np.ndarray | None = None
    ) -> Iterator[tuple[Stage, Stage]]:
        """``march``, in the coarse space; by default from the initial state."""

        def stage(step: int, z: np.ndarray) -> np.ndarray:
            load = self._steady + self.data.rates[step] @ self._wells + z[-1] * self._initial
            for columns, mass in zip(self.system.columns, self._masses, strict=True):
                load[columns] += mass @ z[columns]
            return np.append(self.system.solve(load), 0.0)

        return march(stage, self.start if start is None else start, len(self.data.rates), first)

    def by_block(self, state: np.ndarray) -> dict[int, np.ndarray]:
        """Each block's coefficients of a state after the first step."""
        return {number: state[columns] for number, columns in self._columns.items()}

    def state_of(self, parts: dict[int, np.ndarray]) -> np.ndarray:
        """The inverse of ``by_block``."""
        state = np.zeros(len(self.start))
        for number, columns in self._columns.items():
            state[columns] = parts[number]
        return state

    def downscale(self, state: np.ndarray) -> np.ndarray:
        """(n,) the field of a state."""
        u = np.empty(len(self.lifting))
        for number, block in self.data.model.blocks.items():
            u[block.vertices] = self.functions[number] @ state[self._columns[number]]
        return u + self.lifting + state[-1] * (self.data.initial - self.lifting)

    def observer(self) -> Callable[[np.ndarray], np.ndarray]:
        """A collective function of a state: ∫ storage u, then u at each well."""
        data, mesh = self.data, self.data.model.mesh
        rows = np.vstack([self._restrict(data.capacity), self._wells])
        fixed = np.zeros((2, len(rows)))
        for row, u in zip(fixed, (self.lifting, data.initial - self.lifting), strict=True):
            row[0] = data.capacity @ u
            at_wells = data.wells.weights * u[mesh.cells[data.wells.cells]]
            row[1 + data.wells.which] = at_wells.sum(axis=1)
        return lambda state: mesh.comm.allreduce(rows @ state[:-1] + [1, state[-1]] @ fixed)
