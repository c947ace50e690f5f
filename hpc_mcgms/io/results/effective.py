"""The files of an upscaling. docs/upscaling.md has their layout."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.reservoir.coarsening import CoarseDeck
from hpc_mcgms.io.results import hdf5
from hpc_mcgms.io.results.folder import withdraw, write_text
from hpc_mcgms.io.results.grdecl import Conduction, effective_grdecl
from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.parallel import on_root

Arrays = Mapping[str, np.ndarray]


def by_block(grid: CoarseGrid, arrays: Arrays) -> dict[str, np.ndarray]:
    """Arrays (blocks, ...) as [(z,) y, x, ...]."""
    return {name: a.reshape(*grid.shape[::-1], *a.shape[1:]) for name, a in arrays.items()}


def write_effective(
    comm: MPI.Comm,
    folder: Path,
    grid: CoarseGrid,
    whole: Arrays,
    blocks: Arrays,
    deck: tuple[CoarseDeck, Conduction] | None = None,
    *,
    two_point: bool = False,
) -> None:
    """Withdraw any summary, and write ``effective.h5`` and ``effective.grdecl``. Collective."""
    withdraw(comm, folder)
    arrays = {**whole, **{f"blocks/{name}": array for name, array in blocks.items()}}
    arrays |= {f"lines/{a}": line for a, line in zip("xyz", grid.lines, strict=False)}
    hdf5.write(comm, folder / "effective.h5", {}, {"content": "permeability"}, arrays)
    text = on_root(comm, lambda: effective_grdecl(grid, blocks, deck, two_point=two_point))
    write_text(comm, folder / "effective.grdecl", text)
