"""macroscopic.h5 and macroscopic.png."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.results import hdf5
from hpc_mcgms.io.results.panels import Panel, paint
from hpc_mcgms.io.results.raster import Raster, save_figure
from hpc_mcgms.physics.diffusion.macroscopic.cells import CellFunctions
from hpc_mcgms.physics.diffusion.macroscopic.coefficients import BY_PAIR, Coefficients
from hpc_mcgms.physics.diffusion.model import EllipticModel

Arrays = Mapping[str, np.ndarray]

ROUND_OFF = 1e-9
"""That of the cell problems, relative to the size of what they give."""

CANCELLED = 1e-4
"""The share of θ's round-off that α keeps where it is zero, as it is for one continuum."""


def gather(model: EllipticModel, blocks: list[Coefficients]) -> Arrays:
    """On rank 0, arrays [(z,) y, x, i(, j), ...] by symbol; zero where absent. Collective."""
    count, total, tables = len(model.continua.names), len(model.grid.owner), {}
    for block in (block for some in model.comm.gather(blocks) or [] for block in some):
        for name, array in block.named().items():
            index = np.ix_(*[block.continua] * (2 if name in BY_PAIR else 1))
            if name not in tables:
                tables[name] = np.zeros((total, *[count] * len(index), *array.shape[len(index) :]))
            tables[name][block.number][index] = array
    return {name: a.reshape(*model.grid.shape[::-1], *a.shape[1:]) for name, a in tables.items()}


def write(
    model: EllipticModel,
    folder: Path,
    tables: Arrays,
    functions: list[CellFunctions],
    nodal: np.ndarray,
    averages: Arrays,
    attributes: Mapping[str, Any],
) -> None:
    """Write the coefficients, the solution and, with ``output.fields``, N and M. Collective."""
    whole = {**tables, "U": nodal.T.reshape(-1, *model.grid.node_shape[::-1])}
    whole |= {f"averages/{name}": array for name, array in averages.items()}
    whole |= {f"lines/{axis}": line for axis, line in zip("xyz", model.grid.lines, strict=False)}
    parts = _function_rows(model, functions) if model.case.output.fields else {}
    attributes = {"content": "macroscopic model", "continua": model.continua.names, **attributes}
    hdf5.write(model.comm, folder / "macroscopic.h5", parts, attributes, whole)


def _function_rows(model: EllipticModel, functions: list[CellFunctions]) -> Arrays:
    """This rank's part of a table with a row for each block, continuum and vertex. Collective."""
    mesh, d = model.mesh, model.mesh.dim
    keys, values = [np.zeros((0, 4), np.int64)], [np.zeros((0, 1 + d))]
    for block, continua, _, N, M, _ in functions:
        continuum, place = np.meshgrid(continua, np.arange(len(N)))
        columns = np.full(N.shape, block.number), continuum, place, block.vertices[place]
        keys.append(np.stack(columns, axis=2).reshape(-1, 4))
        values.append(np.concatenate([N[..., None], M], axis=2).reshape(-1, 1 + d))
    (number, continuum, place, vertex), table = np.concatenate(keys).T, np.concatenate(values)
    width = 1 + model.comm.allreduce(int(place.max(initial=0)), op=MPI.MAX)
    rows = hdf5.Rows(model.comm, (number * len(model.continua.names) + continuum) * width + place)
    return {
        "functions/block": rows(number.astype(np.int32)),
        "functions/continuum": rows(continuum.astype(np.int32)),
        "functions/point": rows(mesh.points[vertex]),
        "functions/N": rows(table[:, 0]),
        "functions/M": rows(table[:, 1:]),
    }


def plot(
    model: EllipticModel,
    path: Path,
    tables: Arrays,
    functions: list[CellFunctions],
    averages: Arrays,
) -> None:
    """Draw a row of panels for the first continuum and one for the others. Collective."""
    raster, names, mesh = Raster(model.mesh.geometry), model.continua.names, model.mesh
    sets = {
        names[0]: np.arange(1),
        "others" if len(names) > 2 else names[-1]: np.arange(1, len(names)),
    }
    sets = sets if len(names) > 1 else {names[0]: np.arange(1)}
    axes = ["xyz".index(axis) for axis in raster.axes]
    panels: list[list[Panel]] = []
    width = np.ptp(model.grid.bounds(0), axis=0).max()
    for members in sets.values():
        fields = np.zeros((mesh.cell_count, 1 + mesh.dim))
        for block, continua, _, N, M, _ in functions:
            chosen = np.isin(continua, members)
            nodal = np.column_stack([N[:, chosen].sum(axis=1), M[:, chosen].sum(axis=1)])
            fields[block.cells] = nodal[block.layout.dofs].mean(axis=1)
        panels.append([Panel("N", raster.of_cells(fields[:, 0], thin=True), noise=ROUND_OFF)])
        for a in axes:
            picture = raster.of_cells(fields[:, 1 + a], thin=True)
            panels[-1].append(_signed(f"M along {'xyz'[a]}", picture, ROUND_OFF * width))

    def draw(figure: Any) -> None:
        left, right, bottom, top = raster.extent
        shape = np.clip((top - bottom) / (right - left), 0.4, 1.5)
        for part, (name, members), fine in zip(
            figure.subfigures(len(sets), squeeze=False)[:, 0], sets.items(), panels, strict=True
        ):
            part.suptitle(f"continuum: {name}", fontweight="bold", parse_math=False)
            coarse = _by_block(tables, averages, members, axes, width)
            for ax, panel in zip(part.subplots(2, 6).flat, [*fine, *coarse], strict=True):
                paint(ax, panel, raster.extent)
                ax.set(xticks=[], yticks=[], box_aspect=shape)

    save_figure(model.comm, path, (16, 4.6 * len(sets)), draw)


def _signed(title: str, picture: np.ndarray, noise: float) -> Panel:
    return Panel(title, picture, "RdBu_r", noise, signed=True)


def _by_block(
    tables: Arrays, averages: Arrays, members: np.ndarray, axes: list[int], width: float
) -> list[Panel]:
    """Pictures of a set of continua taken as one; in 3D, of the middle layer of blocks.

    The blocks' ``width`` relates the coefficients' sizes, and so tells which are only round-off.
    """
    fraction = tables["fraction"]
    d = fraction.ndim - 1
    plane = tuple(
        slice(None) if d - 1 - a in axes else n // 2 for a, n in enumerate(fraction.shape[:d])
    )
    fraction = fraction[plane][..., members]
    present = np.where(fraction.any(axis=2), 1.0, np.nan)

    def total(name: str) -> np.ndarray:
        array = tables[name][plane][:, :, members].sum(axis=2)
        return array[:, :, members].sum(axis=2) if name in BY_PAIR else array

    def mean(values: np.ndarray) -> np.ndarray:
        chosen = np.nan_to_num(np.moveaxis(values, 0, -1)[plane][..., members])
        return (chosen * fraction).sum(axis=2) / (fraction.sum(axis=2) * present)

    a, b = axes
    x, y = "xyz"[a], "xyz"[b]
    of_theta = ROUND_OFF * float(abs(total("theta")).max())
    of_alpha = ROUND_OFF * float(abs(total("alpha")).max()) + CANCELLED * of_theta / width**2
    of_beta = np.sqrt(of_alpha * of_theta)
    U = mean(averages["macroscopic"])
    level = float(abs(np.nan_to_num(U)).max())
    load = ROUND_OFF * float(abs(total("F")).max())
    gap = mean(averages["macroscopic"] - averages["galerkin"])
    panels = [
        Panel("α", total("alpha"), noise=of_alpha),
        Panel(f"θ along {x}", total("theta")[..., a, a], noise=of_theta),
        Panel(f"θ along {y}", total("theta")[..., b, b], noise=of_theta),
        _signed(f"β = γ along {x}", total("beta")[..., a], of_beta),
        _signed(f"β = γ along {y}", total("beta")[..., b], of_beta),
        Panel("F", total("F"), noise=load),
        Panel("|G|", np.linalg.norm(total("G"), axis=2), noise=load * width),
        Panel("macroscopic U", U, noise=ROUND_OFF * level),
        _signed("macroscopic − Galerkin", gap, ROUND_OFF * level),
    ]
    return [panel._replace(picture=panel.picture * present) for panel in panels]
