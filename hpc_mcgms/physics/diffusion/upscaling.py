"""Effective permeability between two bounds, which cutting the cells brings together."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.elliptic import EllipticCase, Upscale
from hpc_mcgms.io.results.journal import Journal
from hpc_mcgms.linalg.tensors import Effective, correlations, tensors, with_entry
from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.mesh.cores import round_sample
from hpc_mcgms.mesh.hybrid import HybridMesh
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.mesh.refinement import halved
from hpc_mcgms.mesh.samples import Samples
from hpc_mcgms.mesh.voxel_hybrid import is_plain
from hpc_mcgms.mesh.voxel_samples import batches, samples_of
from hpc_mcgms.mesh.voxels import Voxels
from hpc_mcgms.parallel import Timers, collective, log, progress
from hpc_mcgms.parallel.memory import require_memory
from hpc_mcgms.physics.diffusion.cost import multilevel_bytes
from hpc_mcgms.physics.diffusion.elements import FiniteElements
from hpc_mcgms.physics.diffusion.medium import discretisation_of, kappa_range, warn_of_contrast
from hpc_mcgms.physics.diffusion.permeameter import Permeameter, Remembered, computed
from hpc_mcgms.physics.diffusion.volumes import Volumes

WIDE = 0.1
"""A user should know when the upper bound exceeds the lower by more than this share."""

ACCURACY = 1e-9
"""The relative energy error of each flow. That of the flux along it is the square."""

LARGE, ENOUGH = 1_000_000, 1e-4
"""Beyond so many cells time matters, and flows are solved to this over the root of the contrast.
Fluxes across them, and the flows of the tightest blocks, then err by about this share."""

TURN = 10.0
"""The seconds after which the ranks put their blocks together, and may keep a checkpoint."""

FASTEST = 4.0
"""A cut narrows a bracket by this factor if the solution is smooth, and else by less."""


@dataclass
class Measured:
    """What is known of s samples; NaN for the axes that were left out.

    Attributes:
        tensor: (s, d, d) the best estimate of K.
        directional: (s, d) that of the flux along each axis over the gradient that drives it.
        bounds: (2, s, d) the latter's lower and upper bounds, if both discretisations were solved.
        fraction: (s,) the share of each that is not solid.
        unknowns: Those of the finest problem.
    """

    tensor: np.ndarray
    directional: np.ndarray
    bounds: np.ndarray | None
    fraction: np.ndarray
    unknowns: int

    @property
    def widths(self) -> np.ndarray:
        """(s, d) the share by which the upper bound exceeds the lower; 0 where nothing is known."""
        lower, upper = np.nan_to_num(
            self.directional * [[[1]], [[1]]] if self.bounds is None else self.bounds
        )
        return (upper - lower) / np.where(lower > 0, lower, np.inf)


class Upscaling:
    """Measures a medium and its blocks. Creation is collective.

    Attributes:
        discretisations: Those that were solved.
        core: The round sample, if the medium is one.
        cuts: Into how many parts each cell was cut along an edge.
        whole: The medium, as one sample.
        blocks: The blocks.
    """

    def __init__(
        self, case: EllipticCase, mesh: Mesh, grid: CoarseGrid, timers: Timers, journal: Journal
    ) -> None:
        self._journal, self._turn = journal, count()
        self._section = section = case.upscale or Upscale()
        self._axes, self._chosen = section.axes_of(mesh.dim), case.discretisation
        self.discretisations = _discretisations(case, section, mesh)
        mesh = replace(mesh, exterior=mesh.exterior | mesh.cell_data.get("walls", 0))
        self.core, self.cuts = None, 1
        if section.may_be_core(is_marked=bool(mesh.scan and mesh.scan.inside)):
            volumes = FiniteElements(mesh).volumes()
            self.core = round_sample(mesh, volumes, named=section.sample == "round")
        warn_of_contrast(mesh)
        with timers("fine"):
            while True:
                require_memory(
                    mesh.comm, multilevel_bytes(case, mesh, upscaling=True), "use fewer cells"
                )
                self._accuracy = accuracy_on(mesh)
                cells = mesh if is_plain(mesh) else HybridMesh.of(mesh)
                self.whole = self._whole(cells)
                if not self._needs_cutting(mesh):
                    break
                mesh, self.cuts = halved(mesh), 2 * self.cuts
        with timers("blocks"):
            periodic = section.boundary == "periodic"
            if (
                periodic
                and len(grid.owner) > 1
                and not (is_plain(cells) or Volumes(cells).two_point)
            ):
                log.info(
                    "The mesh's facets do not repeat from block to block, so those are sealed."
                )
                periodic = False
            if len(grid.owner) == 1:
                self.blocks = self.whole
            elif isinstance(cells, Voxels) and grid.parts is None:
                self.blocks = self._in_batches(cells, grid, periodic=periodic)
            else:
                samples = samples_of(cells, grid, mesh.cell_data["block"])
                self.blocks = self._measure(samples, self._axes, periodic=periodic)

    def _whole(self, mesh: Mesh) -> Measured:
        """A round sample gives the box inside it, but along its axis it is measured whole."""
        core, periodic = self.core, self._section.boundary == "periodic"
        one, zeros = (
            CoarseGrid.uniform(mesh.bounds, [1] * mesh.dim),
            np.broadcast_to(0, mesh.cell_count),
        )
        if core is None:
            return self._measure(samples_of(mesh, one, zeros), self._axes, periodic=periodic)
        around = CoarseGrid(core.lines, np.zeros(9, np.int32))
        nine = samples_of(mesh, around, mesh.geometry.locate(core.lines))
        box = self._measure(nine, self._axes, periodic=periodic, only=4)
        if periodic or core.axis not in self._axes:
            return box
        along = self._measure(samples_of(mesh, one, zeros), [core.axis], periodic=False)
        value = along.directional[:, core.axis] / core.share
        box.directional[:, core.axis] = value
        if box.bounds is not None and along.bounds is not None:
            box.bounds[..., core.axis] = along.bounds[..., core.axis] / core.share
        return replace(
            box,
            tensor=with_entry(box.tensor, core.axis, value),
            fraction=along.fraction / core.share,
        )

    def _in_batches(self, mesh: Voxels, grid: CoarseGrid, *, periodic: bool) -> Measured:
        """The blocks of voxels. Each rank measures its own, which saves memory and messages."""
        comm, d, journal = mesh.comm, mesh.dim, self._journal
        # A row has a block's tensor, its directional values and their bounds, its fraction, and 1.
        table = journal.tables.get("blocks", np.zeros((len(grid.owner), d * d + 3 * d + 2)))
        todo, left = progress(batches(mesh, grid, table[:, -1] > 0), "batches of blocks"), True
        while left:
            new, left, end = np.zeros_like(table), False, time.monotonic() + TURN
            with collective(comm):
                for samples, numbers in todo:
                    some = self._measure(samples, self._axes, periodic=periodic, together=False)
                    ends = [some.directional] * 2 if some.bounds is None else some.bounds
                    columns = (
                        some.tensor.reshape(-1, d * d),
                        some.directional,
                        *ends,
                        some.fraction,
                    )
                    own = (grid.owner[numbers] == comm.rank) & (table[numbers, -1] == 0)
                    new[numbers[own]] = np.column_stack([*columns, np.ones(len(own))])[own]
                    if left := time.monotonic() > end:
                        break
            comm.Allreduce(MPI.IN_PLACE, new)
            journal.tables["blocks"] = table = table + new
            if (left := comm.allreduce(left, op=MPI.LOR)) and journal.due():
                journal.keep()
        asked = np.where(np.isin(range(d), self._axes), 0, np.nan)
        tensor = table[:, : d * d].reshape(-1, d, d) + np.add.outer(asked, asked)
        values = table[:, d * d : -2].reshape(-1, 3, d).swapaxes(0, 1) + asked
        bounds = None if self.whole.bounds is None else values[1:]
        return Measured(tensor, values[0], bounds, table[:, -2], 0)

    def _measure(
        self,
        samples: Samples,
        axes: Sequence[int],
        *,
        periodic: bool,
        only: int | None = None,
        together: bool = True,
    ) -> Measured:
        found: dict[str, Effective] = {}
        kept = slice(None) if only is None else slice(only, only + 1)
        for name in self.discretisations:
            remembered = in_journal(self._journal, next(self._turn)) if together else computed
            meter = Permeameter(samples, name, self._accuracy, remembered)
            if periodic:
                each = meter.periodic(axes, walls=Volumes(samples.hybrid).two_point)
            else:
                each = meter.sealed(axes)
            found[name] = Effective(each.tensor[kept], each.directional[kept])
            fraction, unknowns = (meter.volumes / samples.bulk)[kept], meter.unknowns
            del meter
        if len(found) == 1:
            return Measured(*found.popitem()[1], None, fraction, unknowns)
        # Where both are exact, round-off may swap them.
        bounds = np.sort([each.directional for each in found.values()], axis=0)
        best = found[self._chosen] if self._chosen else _between(*found.values())
        return Measured(*best, bounds, fraction, unknowns)

    def _needs_cutting(self, mesh: Mesh) -> bool:
        """Whether the bracket is too wide and may be narrowed. If it may not, warn."""
        tolerance, most = self._section.tolerance, self._section.most_cells
        width, cells = self.whole.widths.max(), mesh.comm.allreduce(mesh.cell_count)
        if width <= (tolerance or WIDE):
            return False
        if tolerance and cells * 2**mesh.dim <= most:
            log.info("The bounds are %s apart; cutting %s cells.", apart(width), f"{cells:,}")
            return True
        remedy = "Set upscale.tolerance to cut the cells until they close"
        if tolerance:
            least = cells * 2 ** (
                mesh.dim * int(np.ceil(np.emath.logn(FASTEST, width / tolerance)))
            )
            remedy = (
                f"upscale.tolerance = {tolerance:g} would take {least:,} cells or more, and "
                f"upscale.most_cells is {most:,}. Raise it if memory allows. Where good conductors "
                "touch at corners, the bounds close very slowly"
            )
        axis = "xyz"[self.whole.widths.argmax()]
        log.warning(
            "The bracket is wide: along %s the bounds are %s apart, since the cells are too coarse "
            "for the flow. %s.",
            *(axis, apart(width), remedy),
        )
        return False


def accuracy_on(mesh: Mesh) -> float:
    """The relative energy error to which flows are solved. Collective."""
    if mesh.comm.allreduce(mesh.cell_count) <= LARGE:
        return ACCURACY
    return max(ACCURACY, ENOUGH * np.sqrt(np.divide(*kappa_range(mesh))))


def in_journal(journal: Journal, measurement: int | str) -> Remembered:
    """Keeps the flows of a measurement, which has the same name or number in every run."""

    def remembered(name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
        start = time.monotonic()
        found = journal.remembered(f"{measurement} {name}", compute)
        if (seconds := time.monotonic() - start) > TURN / 2:
            log.info("The flow along %s took %.0f s.", "xyz"[int(name[-1])], seconds)
        return found

    return remembered


def apart(width: float) -> str:
    """A bracket's width in words."""
    return f"{100 * width:.2g} %" if width < 0.995 else f"a factor of {1 + width:,.1f}"


def _between(a: Effective, b: Effective) -> Effective:
    """The geometric mean, which is exact for a checkerboard by Keller's duality."""
    first, second = a.tensor.diagonal(0, 1, 2), b.tensor.diagonal(0, 1, 2)
    correlation = (correlations(a.tensor, first) + correlations(b.tensor, second)) / 2
    return Effective(
        tensors(np.sqrt(first * second), correlation), np.sqrt(a.directional * b.directional)
    )


def _discretisations(case: EllipticCase, section: Upscale, mesh: Mesh) -> list[str]:
    own, both = discretisation_of(case, mesh), case.output.bounds
    if section.tolerance and both is False:
        raise InputError(
            "upscale.tolerance needs both bounds. Remove it, or output.bounds = false."
        )
    if both or section.tolerance or (both is None and case.discretisation is None):
        return ["volumes", "elements"]
    return [own]
