"""Open a field of any format on all ranks."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import ArrayKeys
from hpc_mcgms.io.readers import limits, registry
from hpc_mcgms.io.readers.cropping import cropped, part
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.fitting import fit, flattened, pick_diagonal
from hpc_mcgms.io.readers.formats.memory import InMemory
from hpc_mcgms.io.readers.protocols import Expected, FieldReader, Request
from hpc_mcgms.io.readers.shape_check import warn_of_shape
from hpc_mcgms.io.readers.sites import locate
from hpc_mcgms.io.readers.threshold import segmented
from hpc_mcgms.parallel import collective, on_root


def open_field(comm: MPI.Comm, keys: ArrayKeys, name: str, expected: Expected) -> Field:
    """Open the file or array that a section names, and fit it to the cells. Collective.

    Args:
        comm: The communicator.
        keys: The section.
        name: Its name, for messages.
        expected: What is known of the cells.
    """
    request = Request(keys, name, expected)
    reader, in_parts = on_root(comm, lambda: _choose(request))
    found = None
    with collective(comm), limits.naming_lack_of_memory(keys.file or f"{name}.array"):
        if in_parts or comm.rank == 0:
            found = _fitted(reader, request, checks=comm.rank == 0)
    if not in_parts:
        outline = comm.bcast(found and found.outline())
        found = replace(found or outline, serial=outline.data is None)
    assert found is not None
    if found.listing is not None:
        found = _unpadded(comm, _located(comm, found))
    found = pick_diagonal(found, request)
    return found if keys.threshold is None else segmented(comm, found, request)


def _fitted(reader: FieldReader, request: Request, *, checks: bool) -> Field:
    """The cells of a file that the mesh covers. With ``checks``, a scan's shape is checked."""
    window, section = request.expected.window, request.expected.mesh
    if window is not None:
        try:
            return _under_crop(reader, request)
        except InputError as error:
            with suppress(InputError):  # It may have been made for the crop.
                return fit(reader.open(request), request)
            raise error
    listed = reader.open(request)
    found = fit(listed, request)
    if checks and section and section.checks and request.labels is not None:
        is_list = sum(n > 1 for n in listed.shape) == 1
        has_header = not (is_list or {"dtype", "decimal"} & set(reader.keys))
        warn_of_shape(found, request, is_list=is_list, has_header=has_header)
    return cropped(found, section.crop) if section and section.crop else found


def _under_crop(reader: FieldReader, request: Request) -> Field:
    """The part that a cropped mesh covers, of a field for its whole image."""
    expected = request.expected
    window = expected.window
    assert window and expected.cells
    refine = max(expected.refined or expected.cells) // max(expected.cells)
    refined = tuple(n * refine if n > 1 else n for n in window.whole)
    request = replace(request, expected=Expected(window.whole, refined, dim=len(refined)))
    found = fit(reader.open(request), request)
    if found.listing is not None:
        return found
    times = np.floor_divide(found.shape[::-1], window.whole)
    cells = np.where(np.greater(window.cells, 1), times * window.cells, 1)
    found = part(found, (times * window.start).tolist(), cells.tolist())
    return flattened(found) if expected.dim == 2 else found


def _choose(request: Request) -> tuple[FieldReader, bool]:
    """The reader, and whether every rank calls it."""
    keys, path = request.keys, request.keys.file
    reader: FieldReader = InMemory()
    if path is not None:
        reader = registry.field_reader(path, keys) or registry.load(registry.OTHER_FILES)
    registry.check_keys(reader, request)
    return reader, path is None or reader.in_parts(path)


def _located(comm: MPI.Comm, found: Field) -> Field:
    """With the sites of its listed cells, and their bounding box. Collective."""
    assert found.listing is not None
    sites = locate(comm, found.listing, found.source, found.serial)
    found = replace(found, listing=None, sites=sites, axes=sites.axes)
    if not sites.sized:
        return found
    size, origin = np.ptp(sites.bounds, axis=0), sites.bounds[0]
    return replace(found, size=tuple(size.tolist()), origin=tuple(origin.tolist()))


def _unpadded(comm: MPI.Comm, found: Field) -> Field:
    """DOLFINx writes a 2 x 2 tensor as its four entries and five zeros. Collective."""
    if found.width != 9 or len(found.axes or ()) != 2:
        return found
    (first,) = replace(found, columns=list(range(9))).take(comm, np.zeros(1, np.int64))
    return replace(found, diagonal=(0, 3)) if first[3] and not first[4:].any() else found
