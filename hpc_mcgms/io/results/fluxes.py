"""The fluxes through all faces of a mesh, for a transport code. docs/files.md has the layout."""

from pathlib import Path

import numpy as np

from hpc_mcgms.io.results import hdf5
from hpc_mcgms.mesh.hybrid import HybridMesh
from hpc_mcgms.parallel import compress


def write_fluxes(path: Path, mesh: HybridMesh, outflows: np.ndarray) -> None:
    """Write each face once, given (m, links) what leaves each cell. Collective."""
    comm, number = mesh.comm, compress(mesh.comm, mesh.cell_ids)[0]
    other = mesh.across(number)
    cell, link = np.nonzero(mesh.has_links() & ((other < 0) | (number[:, None] < other)))
    ids, centres = mesh.faces(cell, link)
    rows = hdf5.Rows(comm, ids)
    parts = {
        "cells": rows(np.column_stack([number[cell], other[cell, link]])),
        "flux": rows(outflows[cell, link]),
        "centre": rows(centres),
        "source": hdf5.Rows(comm, mesh.cell_ids)(outflows.sum(axis=1)),
    }
    hdf5.write(comm, path, parts, {"content": "fluxes"})
