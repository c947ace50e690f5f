"""Whether a flood stays within the conditions that its closures were fitted to, and round-off."""

from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.case.twophase import Fluids
from hpc_mcgms.parallel import log
from hpc_mcgms.workflows.macroscopic.flood import Flood
from hpc_mcgms.workflows.macroscopic.setup import Medium

CAUSES = (
    *("viscosity_ratio", "surface_tension", "contact_angle"),
    *("saturation", "pore_volumes", "capillary_number", "reversal"),
)

RATIO, ANGLE, SATURATION, NUMBER = 1.2, 5.0, 0.03, 3.0
"""How far a flood may stray: by a factor, by degrees, by a difference, and by a factor."""

SHARE = 0.1
"""Of the pores, that may stray without a warning, as those around an inlet do."""

RECEDED = 0.02
"""The pore volumes that phase 2 may give up."""

CONTRAST = 1e14
"""Beside permeable rock, round-off hides what passes a barrier that is tighter than this."""

UNFILLED = 1e-4
"""A block's saturations may miss their sum by so much without a warning."""


class Watch:
    """Warns once of each cause. Collective.

    Attributes:
        record: Whether each of the ``CAUSES`` has arisen, and then the pore volumes that phase 2
            has given up. A checkpoint keeps it.
    """

    def __init__(
        self, flood: Flood, media: Sequence[Medium], fluids: Fluids, record: np.ndarray | None
    ) -> None:
        self._flood, self.record = flood, np.zeros(len(CAUSES) + 1) if record is None else record
        limits = np.tile([np.inf, 0, np.inf], (len(media), 1))
        for row, fitted in zip(limits, (medium.validity for medium in media), strict=True):
            if fitted is not None:
                row[0] = fitted.saturation + SATURATION
                if fitted.surface_tension and fluids.surface_tension:
                    scale = fitted.viscosity[1] / fluids.viscosity[1]
                    scale *= fluids.surface_tension / fitted.surface_tension
                    row[1:] = scale * np.array(fitted.speed) * [1 / NUMBER, NUMBER]
        self._most, self._slowest, self._fastest = limits[flood.problem.region].T
        self._longest = min((m.validity.pore_volumes for m in media if m.validity), default=np.inf)
        for cause, text in _other_fluids(media, fluids):
            self._warn(cause, text)
        self._is_precise = True

    @property
    def causes(self) -> list[str]:
        """Those that have arisen."""
        return [cause for cause, seen in zip(CAUSES, self.record, strict=False) if seen]

    def look(self) -> None:
        """After a step."""
        flood, second = self._flood, self._flood.S[:, 1]
        speed, gained = np.hypot(*flood.velocity.T), second - flood.state.S[:, 1]
        odd = (second > SATURATION) & ((speed < self._slowest) | (speed > self._fastest))
        terms = second > self._most, odd, (-gained).clip(0) * np.isfinite(self._most)
        full, odd, receded = (
            flood.problem.grid.total(np.array(terms) @ flood.volume) / flood.pore_volume
        )
        self.record[-1] += receded
        if full > SHARE:
            self._warn("saturation", "Phase 2 fills more of the pores than it did in any flood")
        if flood.clock.injected > RATIO * self._longest:
            self._warn("pore_volumes", f"The floods ended after {self._longest:.3g} pore volumes")
        if odd > SHARE:
            self._warn("capillary_number", f"The capillary number is off by over {NUMBER:g} times")
        if self.record[-1] > RECEDED:
            self._warn("reversal", "Phase 2 recedes, whereas it only advanced in the floods")
        if self._is_precise and (loss := self._round_off()):
            self._is_precise = False
            log.warning(
                "The permeabilities differ %.2g times, and %s. Raise the least, or give the flow a "
                "way around it.",
                *(flood.problem.media.contrast, loss),
            )

    def _round_off(self) -> str | None:
        """What it has spoilt, if anything."""
        flood, problem = self._flood, self._flood.problem
        unfilled = abs(flood.S @ np.ones(3) - 1).max(initial=0)
        if (unfilled := problem.grid.comm.allreduce(unfilled, op=MPI.MAX)) > UNFILLED:
            return f"a block's saturations miss their sum of 1 by {unfilled:.2g}"
        if problem.media.contrast > CONTRAST:
            tight = problem.permeability * CONTRAST < problem.media.permeability.max()
            dissipation = flood.velocity**2 / problem.permeability * problem.grid.own[:, None]
            part, whole = problem.grid.total([dissipation[tight].sum(), dissipation.sum()])
            if part > whole / 2:
                return "the tightest rock holds the flow back, so round-off disturbs it elsewhere"
        return None

    def _warn(self, cause: str, text: str) -> None:
        if not self.record[CAUSES.index(cause)]:
            self.record[CAUSES.index(cause)] = 1
            log.warning(
                "The run leaves the closure's calibrated range at time %.4g. %s. The closure is "
                "extrapolated; calibrate under these conditions to trust it.",
                *(self._flood.clock.time, text),
            )


def _other_fluids(media: Sequence[Medium], fluids: Fluids) -> Iterator[tuple[str, str]]:
    for fitted in (medium.validity for medium in media if medium.validity is not None):
        now, then = (a / b for a, b in (fluids.viscosity, fitted.viscosity))
        if max(now / then, then / now) > RATIO:
            yield "viscosity_ratio", f"The viscosity ratio is {now:.3g}, not {then:.3g}"
        if bool(fluids.surface_tension) != bool(fitted.surface_tension):
            was = f"{fitted.surface_tension:g}"
            yield "surface_tension", f"The surface tension is {fluids.surface_tension:g}, not {was}"
        elif fitted.surface_tension and abs(fluids.contact_angle - fitted.contact_angle) > ANGLE:
            was = f"{fitted.contact_angle:g}"
            yield "contact_angle", f"The contact angle is {fluids.contact_angle:g}, not {was}"
