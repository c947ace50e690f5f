"""The paper's experiment: the macroscopic model beside a fine run that gives it its continua."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.physics.stokes.flow import Flow, is_phase_2
from hpc_mcgms.physics.stokes.multiscale import MultiscaleFlow
from hpc_mcgms.transport.upwind import upwind_step
from hpc_mcgms.workflows.two_phase.edges import Edges
from hpc_mcgms.workflows.two_phase.flood import Flood

VELOCITIES = ("reference_without_ganglia", "reference", "multiscale")
"""The paper's V^ref,ng, V^ref,wg and V^mc."""

CONCENTRATIONS = ("fine", *VELOCITIES)
"""The paper's C^ref, then C^mc of each velocity."""

_VELOCITY_ROWS = ((1, 0), (2, 0), (2, 1))
_CONCENTRATION_ROWS = ((1, 0), (2, 0), (3, 0), (2, 1), (3, 1), (3, 2))


def percent(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The relative error in each row, over the entries that both have; NaN if there are none."""
    both = np.isfinite(values) & np.isfinite(reference)
    error, size = (
        np.linalg.norm(np.where(both, a, 0), axis=1) for a in (values - reference, reference)
    )
    return np.divide(100 * error, size, out=np.full_like(size, np.nan), where=size > 0)


class EdgeState:
    """The continua of one state on the coarse edges. Collective.

    Attributes:
        count: The number of continua.
        beyond: (m, 3) the concentration across each facet of the target, or the cell's own.
        outer: (m, 3) the same of the continuum.
        labels: The continuum of each facet of the edges.
        phases: The same with ganglia counted as phase 1.
    """

    def __init__(self, flood: Flood, edges: Edges) -> None:
        c, across = flood.stepper.concentration, flood.neighbours.across
        continuum = np.maximum(flood.searched.give(flood.tracker.continuum), flood.phase)
        self.beyond, outer = (
            flood.window.take(np.where(across < 0, a[:, None], flood.neighbours.extend(a)[across]))
            for a in (c, continuum)
        )
        self.count, self.outer = flood.tracker.count, outer
        self.labels = edges.continua(flood.continuum, outer)
        self.phases = (self.labels == 1).astype(np.int64)
        self._edges = edges

    def velocities(self, fine: np.ndarray | None, multiscale: np.ndarray | None) -> dict[str, Any]:
        """The ``VELOCITIES`` of the given (m, 6, 2) fields on the target, with their edges."""
        edges = self._edges
        found = {"edges": edges.x, "edges_y": edges.y}
        if fine is not None:
            found[VELOCITIES[0]] = edges.velocities(fine, self.phases, 2)
            found[VELOCITIES[1]] = edges.velocities(fine, self.labels, self.count)
        if multiscale is not None:
            found[VELOCITIES[2]] = edges.velocities(multiscale, self.labels, self.count)
        return found


class Study:
    """Coarse flow and coarse transport on the target. Collective; ``close`` it on every rank.

    Attributes:
        coarse: The last coarse solution.
        velocity: The last velocities on the vertical edges.
        C: (4, 2, blocks) the ``CONCENTRATIONS`` of both phases.
        rows: For each step, its time, the averages of ``C``, and the velocity errors of both
            phases and of the worst ganglion.
    """

    def __init__(self, flood: Flood, tables: Mapping[str, np.ndarray]) -> None:
        """Start from ``tables``: what ``tables()`` gave, or none."""
        self._flood, window = flood, flood.window
        self._edges, grid = Edges(window), window.grid
        self._solver = MultiscaleFlow(window.stokes, grid, flood.case.basis, timers=flood.timers)
        self._block, self._blocks = window.stokes.mesh.cell_data["block"], len(grid.owner)
        self.centres = grid.bounds(np.arange(self._blocks)).mean(axis=1)
        low, high = grid.lines[0][[0, -1]]
        low, high = flood.case.target.average_x or ((2 * low + high) / 3, high)
        self._averaged = (low <= self.centres[:, 0]) & (self.centres[:, 0] <= high)
        if not self._averaged.any():
            raise InputError("target.average_x holds no block's centre. Choose a wider interval.")
        self.C = tables.get("C", np.zeros((4, 2, self._blocks)))
        self._balance = tables.get("balance", np.zeros((3, 2)))
        self._least = tables.get("least", np.full(1, np.inf))
        self.rows = list(tables.get("study", []))

    def solve(self) -> Flow:
        """The coarse flow of the flood's state, which is compared with the fine one. Collective."""
        flood, edges = self._flood, self._edges
        window, state = flood.window, EdgeState(flood, edges)
        fine, c = window.take(flood.flow.velocity), window.take(flood.stepper.concentration)
        with flood.timers("multiscale"):
            self.coarse = self._solver.solve(
                window.take(flood.viscosity),
                flood.continuum,
                state.count,
                boundary=fine,
                facet_continuum=edges.facet_continua(flood.continuum, state.outer),
            )
        self.velocity = state.velocities(fine, self.coarse.flow.velocity)

        # The two main continua's velocities carry the whole of each phase.
        whole, main = edges.measure(state.phases, 2), edges.measure(state.labels, state.count)[:2]
        stretch = np.divide(whole, main, out=np.zeros_like(whole), where=main > 0)
        self._fluxes = [edges.flux(fine, state.phases, 2)] + [
            stretch * edges.flux(velocity, state.labels, state.count)[:2]
            for velocity in (fine, self.coarse.flow.velocity)
        ]
        self._entering = edges.outside(state.beyond)
        place, area = is_phase_2(c) * self._blocks + self._block, window.stokes.area
        sums = np.array([np.bincount(place, w, 2 * self._blocks) for w in (area, area * c)], float)
        self._volume, self.C[0] = flood.comm.allreduce(sums).reshape(2, 2, -1)
        if not self.rows:
            self.C[1:], self._balance[:] = self.C[0], self.C[0].sum(axis=1)
        errors = percent(self.velocity["multiscale"], self.velocity["reference"])
        worst = np.fmax.reduce(errors[2:], initial=np.nan)
        averages = self.C[..., self._averaged].mean(axis=2).ravel()
        self.rows.append(np.hstack([flood.clock.time, averages, errors[:2], worst]))
        return self.coarse.flow

    def advance(self, dt: float) -> None:
        """Transport both phases with each of the three velocities."""
        for k, i in np.ndindex(3, 2):
            self.C[k + 1, i], entered = upwind_step(
                self.C[k + 1, i],
                self._volume[i],
                self._edges.blocks,
                self._fluxes[k][i],
                self._entering[i],
                dt,
            )
            self._balance[k, i] += entered
        self._least = np.minimum(self._least, self.C[1:].min())

    def tables(self) -> dict[str, np.ndarray]:
        """The state, as it is before ``solve``."""
        rows = np.reshape(self.rows, (-1, 12))
        return {"C": self.C, "balance": self._balance, "least": self._least, "study": rows}

    def averages(self) -> np.ndarray:
        """(4, 2, steps) the mean of the ``CONCENTRATIONS`` over the averaged blocks."""
        return np.array(self.rows)[:, 1:9].T.reshape(4, 2, -1)

    def figures(self) -> dict[str, Any]:
        """The last step's part of the summary, with the paper's three tables. Collective."""
        V = [self.velocity[name] for name in VELOCITIES]
        tables = {
            "velocity": _rows(VELOCITIES, _VELOCITY_ROWS, V),
            "concentration": _rows(CONCENTRATIONS, _CONCENTRATION_ROWS, self.C),
            "average_concentration": _rows(CONCENTRATIONS, _CONCENTRATION_ROWS, self.averages()),
        }
        pressure = self._pressures()
        errors = {name: rows[2]["percent"] for name, rows in tables.items()}
        mass = self.C[1:].sum(axis=2)
        return {
            "coarse_dofs": self.coarse.coarse_dofs,
            "indicator": 100 * self.coarse.indicator,
            "corrections": self.coarse.corrections,
            "velocity": self.velocity,
            "concentration": {"blocks": self.centres[:, 0], "blocks_y": self.centres[:, 1]}
            | dict(zip(CONCENTRATIONS, self.C, strict=True)),
            "pressure": pressure,
            "errors": errors | {"pressure": percent(*pressure.values())},
            "error_tables": tables,
            "transport": {
                "mass_defect": abs(mass - self._balance).max() / (mass.max() or 1),
                "least_concentration": min(self._least[0], self.C[1:].min()),
            },
        }

    def write_coefficients(self, path: Path) -> None:
        """Write the macroscopic coefficients of the last solve. Collective."""
        flood = self._flood
        self._solver.write_coefficients(path, flood.continuum, flood.tracker.count)

    def close(self) -> None:
        """Free the solver. Collective."""
        self._solver.close()

    def _pressures(self) -> dict[str, np.ndarray]:
        """P_i and the fine pressure's averages by block, both with zero mean over the target."""
        flood, window = self._flood, self._flood.window
        fine, area = window.take(flood.flow.pressure), window.stokes.area
        sums = [area @ p.mean(axis=1) for p in (self.coarse.flow.pressure, fine)]
        means = flood.comm.allreduce(np.array(sums)) / flood.comm.allreduce(area.sum())
        reference = self._solver.averages(fine, flood.continuum, flood.tracker.count)
        return {
            "multiscale": self.coarse.pressure.T - means[0],
            "reference": reference.T - means[1],
        }


def _rows(names: tuple[str, ...], pairs: Any, values: Any) -> list[dict[str, Any]]:
    return [
        {
            "of": names[a],
            "against": names[b],
            "percent": percent(values[a][: len(values[b])], values[b]),
        }
        for a, b in pairs
    ]
