"""The permeability of a reservoir grid that is no plain box, and of its blocks."""

from dataclasses import replace

import numpy as np

from hpc_mcgms.io.case.elliptic import EllipticCase, Upscale
from hpc_mcgms.io.media.reservoir import ReservoirMesh
from hpc_mcgms.io.reservoir.outline import GridSample
from hpc_mcgms.io.results.journal import Journal
from hpc_mcgms.linalg.tensors import Effective, correlations, tensors
from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.mesh.faces import FaceSamples, Polyhedral, box_faces
from hpc_mcgms.parallel import Timers, log
from hpc_mcgms.parallel.memory import require_memory
from hpc_mcgms.physics.diffusion.medium import discretisation_of, warn_of_contrast
from hpc_mcgms.physics.diffusion.reservoir.permeameter import GridPermeameter, Readings, share_of
from hpc_mcgms.physics.diffusion.reservoir.transmissibility import measure_flows
from hpc_mcgms.physics.diffusion.upscaling import Measured, accuracy_on, in_journal

DIFFERENT = 0.05
"""A user should know when the two schemes' conductances differ by more than this share."""

CELL_BYTES = 5000
"""What each cell takes, with its faces and the solver."""

_COMPARISON = 1e-3
"""The relative energy error of the other scheme's flows. That of a conductance is its square."""


def _polyhedral(mesh: ReservoirMesh, grid: CoarseGrid) -> Polyhedral:
    """A deck's cells with their faces. A plain box gets them here. Collective."""
    assert mesh.sample is not None
    data = dict(mesh.cell_data)
    if "face_ids" not in data:
        data |= box_faces(mesh)
    net = data.get("face_net", np.ones(mesh.cell_count)).clip(1e-10)
    data["kappa"] = np.column_stack([data["kappa"]]) * np.column_stack([net, net, net**0])
    return Polyhedral(replace(mesh, cell_data=data), grid, mesh.sample.distances)


def whole_sample(mesh: ReservoirMesh, grid: CoarseGrid, *, at_sides: bool = False) -> FaceSamples:
    """All of a deck's cells as one sample. Collective."""
    assert mesh.coarse is not None
    bulk = mesh.coarse.volumes.sum(keepdims=True).ravel()
    return FaceSamples(_polyhedral(mesh, grid), bulk, at_sides=at_sides)


class GridUpscaling:
    """Measures a reservoir grid that has its faces, and its blocks. Creation is collective.

    Attributes:
        discretisations: The scheme that the values are from.
        whole: The grid, as one sample.
        blocks: The blocks.
        flows: The flows between the blocks, when the whole grid is sealed.
        two_point: (3,) what two-point fluxes conduct over what mimetic differences do, if both
            were solved.
    """

    core = None
    cuts = 1

    def __init__(
        self,
        case: EllipticCase,
        mesh: ReservoirMesh,
        grid: CoarseGrid,
        timers: Timers,
        journal: Journal,
    ) -> None:
        assert mesh.sample is not None
        assert mesh.coarse is not None
        section = case.upscale or Upscale()
        sample = mesh.sample
        self._axes = section.axes_of(3)
        self._journal = journal
        self._accuracy = accuracy_on(mesh)
        is_periodic = section.boundary == "periodic"
        self.discretisations = [_scheme(case, mesh, sample)]
        warn_of_contrast(mesh)
        require_memory(mesh.comm, CELL_BYTES * mesh.cell_count, "use fewer cells")

        with timers("fine"):
            samples = whole_sample(mesh, grid)
            meter = self._meter(samples, "whole")
            sealed, self.flows = measure_flows(samples, meter, self._axes)
            found = meter.periodic(self._axes) if is_periodic else sealed
            unknowns = meter.unknowns
            del meter
            self.two_point = None
            factors = None if section.sample else sample.shape_factors
            if sample.is_two_point and not (sample.has_box_cells or sample.is_ragged):
                # A coarse deck of format version 3 was made for the drop along each row.
                by_rows = mesh.coarse.whole_lengths**2 / mesh.coarse.volumes.sum()
                factors = by_rows if factors is None else factors
            is_mimetic = self.discretisations == ["mimetic"]
            if not sample.is_two_point and not (is_mimetic and case.output.bounds is False):
                mimetic, self.two_point = self._compare(samples, sealed)
                if not is_mimetic:  # Two-point fluxes have no true gradient on skewed cells.
                    factors = mimetic.effective.directional[0] / mimetic.conductances[0].clip(
                        1e-300
                    )
            if factors is not None:
                found = _by_conductances(found, factors)
                self.flows = self.flows._replace(permeability=sealed.conductances[0] * factors)
            self.whole = _measured(samples, found.effective, unknowns)
        with timers("blocks"):
            self.blocks = self.whole
            if len(grid.owner) > 1:
                volumes = mesh.coarse.volumes[::-1].ravel()
                samples = FaceSamples(samples.cells, volumes, by_block=True)
                if is_periodic and not sample.is_box_of_boxes:
                    log.info(
                        "The grid's cells do not repeat from block to block, so those are sealed."
                    )
                self.blocks = self._blocks(samples, periodic=is_periodic and sample.is_box_of_boxes)

    def _meter(self, samples: FaceSamples, name: str) -> GridPermeameter:
        scheme = self.discretisations[0]
        remembered = in_journal(self._journal, f"{name} {scheme}")
        return GridPermeameter(samples, scheme, self._accuracy, remembered)

    def _blocks(self, samples: FaceSamples, *, periodic: bool) -> Measured:
        """Slivers of rock that do not reach from end to end take the mean of their cells."""
        meter = self._meter(samples, "blocks")
        found = (meter.periodic if periodic else meter.sealed)(self._axes).effective
        is_sliver = ~samples.walled[:, None] & (found.directional == 0)
        means = meter.arithmetic * is_sliver
        found = Effective(found.tensor + means[:, None] * np.eye(3), found.directional + means)
        return _measured(samples, found, meter.unknowns)

    def _compare(self, samples: FaceSamples, own: Readings) -> tuple[Readings, np.ndarray]:
        """Solve the other scheme, and warn if they differ. Gives the mimetic readings too."""
        is_mimetic = self.discretisations == ["mimetic"]
        other = "volumes" if is_mimetic else "mimetic"
        remembered = in_journal(self._journal, f"other {other}")
        accuracy = _COMPARISON if is_mimetic else self._accuracy
        theirs = GridPermeameter(samples, other, accuracy, remembered).sealed(self._axes)
        mimetic, two_point = (own, theirs) if is_mimetic else (theirs, own)
        ratios = share_of(two_point.conductances[0], mimetic.conductances[0])
        misses = abs(np.nan_to_num(ratios, nan=1) - 1)
        if misses.max() > DIFFERENT:
            axis = misses.argmax()
            remedy = "Remove discretisation to get the mimetic values"
            if is_mimetic:
                remedy = 'For the values that a simulator sees, set discretisation = "volumes"'
            log.warning(
                "Along %s, two-point fluxes conduct %.0f %% %s than mimetic differences, since the "
                "cells are skewed or faulted, where they are not consistent. %s.",
                *("xyz"[axis], 100 * misses[axis], "more" if ratios[axis] > 1 else "less", remedy),
            )
        return mimetic, ratios


def _scheme(case: EllipticCase, mesh: ReservoirMesh, sample: GridSample) -> str:
    """Mimetic differences, unless two-point fluxes are asked for, or are what the deck means."""
    discretisation_of(case, mesh)
    if case.upscale and case.upscale.tolerance:
        log.warning(
            "This grid has no bracket, so upscale.tolerance cannot be met. To see how much its "
            "cells matter, raise mesh.refine."
        )
    return "volumes" if sample.is_two_point or case.discretisation == "volumes" else "mimetic"


def _by_conductances(found: Readings, shape_factors: np.ndarray) -> Readings:
    """With the permeability that (3,) factors make of the conductances."""
    directional = found.conductances * shape_factors
    tensor = found.effective.tensor
    correlation = correlations(tensor, tensor.diagonal(0, 1, 2))
    return found._replace(effective=Effective(tensors(directional, correlation), directional))


def _measured(samples: FaceSamples, found: Effective, unknowns: int) -> Measured:
    fraction = samples.volumes / np.where(samples.bulk > 0, samples.bulk, 1)
    return Measured(*found, None, fraction, unknowns)
