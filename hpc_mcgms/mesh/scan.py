"""What a mesh of voxels keeps of the image that it was made from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpc_mcgms.mesh.census import Census


class CropWindow(NamedTuple):
    """The part of an image that is used. Each entry goes by the image's axes x, y(, z).

    Attributes:
        whole: The image's voxels.
        start: The first that is kept, counted as the coordinates run.
        cells: How many are kept.
        backwards: The axes that the file lists the other way, as a picture does its rows.
    """

    whole: tuple[int, ...]
    start: tuple[int, ...]
    cells: tuple[int, ...]
    backwards: tuple[int, ...] = ()

    @property
    def is_cropped(self) -> bool:
        """Whether any voxel is left out."""
        return self.cells != self.whole

    def as_key(self, ranges: Mapping[int, tuple[int, int]]) -> str:
        """The ``mesh.crop`` that keeps of this window a start and a stop along some axes."""
        words = []
        for axis, whole in enumerate(self.whole):
            start, stop = (self.start[axis] + i for i in ranges.get(axis, (0, self.cells[axis])))
            if axis in self.backwards:
                start, stop = whole - stop, whole - start
            if stop - start < whole:
                words.append(f"{'xyz'[axis]}={start}:{stop}")
        return ",".join(words)


@dataclass
class Scan:
    """The same on all ranks.

    Attributes:
        source: The file or key, for messages.
        window: The part of it that the mesh covers.
        axes: For each axis of the mesh, that of the window.
        in_metres: The mesh's size is from a file that names its unit of length.
        inside: The voxels that are not outside the sample, if some are known to be.
        surroundings: What seems to lie only outside the sample, in words and as a value for
            ``mesh.outside``, which the case lacks.
        pores: What is taken for pore, in words; empty if the image is not segmented.
        swap: How to take the other phase, in words.
        is_warned: A warning has said that its outside is taken for pore.
    """

    source: str
    window: CropWindow
    axes: tuple[int, ...]
    in_metres: bool = False
    inside: Census | None = None
    surroundings: tuple[str, str] | None = None
    pores: str = ""
    swap: str = ""
    is_warned: bool = False

    @property
    def cells(self) -> tuple[int, ...]:
        """The voxels along each axis of the mesh, before refinement."""
        return tuple(self.window.cells[axis] for axis in self.axes)

    @property
    def y_direction(self) -> str:
        """Which way y runs in the file, in words. It decides the sign of a tensor's xy and yz."""
        if self.axes[1] in self.window.backwards:
            return "upwards, as a picture is shown: from the file's last row to its first"
        return "as the file's index does: from its first row to its last"

    def whole_bounds(self, bounds: np.ndarray) -> np.ndarray:
        """(2, d) the corners of the whole image, from those of the mesh."""
        step = np.ptp(bounds, axis=0) / self.cells
        low = bounds[0] - step * np.take(self.window.start, self.axes)
        return np.array([low, low + step * np.take(self.window.whole, self.axes)])

    def crop(self, ranges: Mapping[int, tuple[int, int]]) -> str:
        """The ``mesh.crop`` that keeps a start and a stop along some axes of the mesh."""
        return self.window.as_key({self.axes[axis]: ends for axis, ends in ranges.items()})
