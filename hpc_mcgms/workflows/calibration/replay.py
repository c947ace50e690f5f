"""The macroscopic model of a recorded flood: a chain of its slabs, under the same inflow."""

from typing import NamedTuple

import numpy as np

from hpc_mcgms.physics.macroscopic.closure import COLUMNS, State
from hpc_mcgms.physics.stokes.slabs import Rock
from hpc_mcgms.transport.amounts import Current, Network, carry
from hpc_mcgms.workflows.calibration.records import Record

TIMES = 50
"""At which a flood is compared."""

MOST_STEPS = 2000
"""Between two times. A closure that needs more falls behind, so the fit turns away from it."""


class Course(NamedTuple):
    """A flood at the ``TIMES``: (T, n, 3) saturations, and its pressure drop over its inflow."""

    saturations: np.ndarray
    resistance: np.ndarray


class Replay:
    """Runs one flood with any closure.

    Attributes:
        record: The flood.
        injected: (T,) the pore volumes at which it is compared.
        inflow: (T,) its flux around each.
        measured: Its own course.
    """

    def __init__(self, record: Record, rock: Rock, width: float) -> None:
        self.record, n = record, len(record.volumes)
        self.injected = record.injected[-1] * np.arange(1, TIMES + 1) / TIMES
        self.inflow, drop = map(self._around, (record.inflow, record.drop))
        slabs = record.saturations.reshape(len(record.injected), -1).T
        amounts = np.array([np.interp(self.injected, record.injected, slab) for slab in slabs])
        self.measured = Course(amounts.T.reshape(TIMES, n, 3), drop / self.inflow)
        # Lengths follow the pore volume, so that a slab's own porosity does not matter.
        self._section = rock.porosity * width
        distance = (record.volumes[1:] + record.volumes[:-1]) / 2 / self._section
        self._network = Network(
            record.volumes,
            np.zeros(n, np.int32),
            (np.arange(n - 1)[:, None] + [0, 1, -1, 2]).clip(0, n - 1).astype(np.int32),
            np.column_stack([rock.permeability * width / distance, 1 / distance]),
            np.array([0, n - 1], np.int32),
            np.array([1.0, np.nan]),
            np.zeros((2, 4)),
        )

    def _around(self, values: np.ndarray) -> np.ndarray:
        """Means around the times, which smooth the jumps of menisci."""
        injected = self.record.injected
        sums = np.r_[0, np.cumsum(np.diff(injected) * values[:-1])]
        ends = (self.injected + [[-0.5], [0.5]] * self.injected[:1]).clip(max=injected[-1])
        return np.diff(np.interp(ends, injected, sums), axis=0)[0] / (ends[1] - ends[0])

    def mean(self, course: Course) -> np.ndarray:
        """(T, 3) the saturations of the whole."""
        return self.record.volumes @ course.saturations / self.record.volumes.sum()

    def run(self, table: np.ndarray) -> tuple[Course, np.ndarray]:
        """The model's course, and (T,) phase 2's share of the outflow."""
        n, volume = len(self.record.volumes), self.injected[0] * self.record.volumes.sum()
        S, found = np.tile([1.0, 0.0, 0.0], (n, 1)), np.empty((TIMES, n, 3))
        drifts = np.ptp(table[:, COLUMNS.index("capillary_pressure")]) > 0
        drive, ones = np.zeros(((n - 1) * drifts, 3)), np.ones(n)
        for k, q in enumerate(self.inflow):
            current = Current(q * ones[1:], drive, np.array([-q, q]), q / self._section * ones)
            carry(S, self._network, table[None], current, volume / q, steps=MOST_STEPS)
            found[k] = S
        state = State.of(found.reshape(-1, 3), table)
        total, share = state.total.reshape(TIMES, n), state.shares[:, 1].reshape(TIMES, n)
        faces = np.column_stack([np.ones(TIMES), (share[:, 1:] + share[:, :-1]) / 2, share[:, -1]])
        jump = -np.vecdot(state.column("capillary_pressure").reshape(TIMES, n), np.diff(faces))
        return Course(found, 1 / total @ self.record.resistances + jump / self.inflow), share[:, -1]

    def delay(self, share: np.ndarray, arrival: np.ndarray | float) -> np.ndarray:
        """How much later than the flood's breakthrough the model's outflow has some shares."""
        rising = np.log(np.maximum.accumulate(share).clip(1e-300))
        return np.interp(np.log(arrival), rising, self.injected) / self.record.breakthrough - 1

    def errors(self, table: np.ndarray, arrival: float) -> dict[str, float | None]:
        """The largest error of the mean saturation, and the others in percent."""
        course, share = self.run(table)
        off = abs(self.mean(course) - self.mean(self.measured)).max(axis=0)
        measured, late = self.measured.resistance, 100 * float(self.delay(share, arrival))
        return {
            "saturation": float(off[1]),
            "ganglia": float(off[2]),
            "breakthrough": late if np.isfinite(late) and share.max() >= arrival else None,
            "pressure_drop": float(
                100 * abs(course.resistance - measured).sum() / abs(measured).sum()
            ),
        }
