"""The fields of Stokes flows for ParaView, their picture, and the plot of a study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.case.stokes import StokesCase
from hpc_mcgms.io.media.units import length_unit
from hpc_mcgms.io.results.folder import discard
from hpc_mcgms.io.results.panels import Panel, save_panels
from hpc_mcgms.io.results.raster import Raster, save_figure
from hpc_mcgms.io.results.xdmf import FieldWriter
from hpc_mcgms.mesh.mesh import Mesh

COLOURS = ("#0072b2", "#d55e00", "#009e73")

TALLEST = 4
"""The plot ends at this many times the sample's value, which small parts can far exceed."""

DECADES = 3
"""The picture shows so many powers of ten of the speed."""

SOLVED = 1e-6
"""Pressures and speeds below this share of what the force would give are the solver's error."""


def write_flows(
    folder: Path, mesh: Mesh, flows: Mapping[str, np.ndarray], case: StokesCase
) -> None:
    """Write (m, d + 1) velocities and pressures by suffix, and draw the first. Collective.

    A flow with no suffix is the case's own. The others have a unit gradient and viscosity.
    """
    if not flows:
        discard(mesh.comm, folder, "solution.xdmf", "solution.h5", "solution.png")
        return
    fields: dict[str, np.ndarray] = {}
    for suffix, values in flows.items():
        fields |= {f"velocity{suffix}": values[:, :-1], f"pressure{suffix}": values[:, -1]}
    FieldWriter(folder / "solution.xdmf", mesh).write({}, fields)
    moving = [key for key, x in flows.items() if mesh.comm.allreduce(int(x[:, :-1].any()))]
    suffix, raster = [*moving, *flows][0], Raster(mesh)
    speed = raster.of_cells(np.linalg.norm(flows[suffix][:, :-1], axis=1), thin=True)
    pressure = raster.of_cells(flows[suffix][:, -1], thin=True)
    along = f", flow along {suffix[1:]}" * bool(suffix)
    length = np.ptp(mesh.bounds, axis=0).max()
    step = length / mesh.comm.allreduce(mesh.cell_count) ** (1 / mesh.dim)
    gradient = 1.0 if suffix else float(np.linalg.norm(case.fluids.force or 0.0))
    mobility = step**2 / (1.0 if suffix else case.fluids.viscosity)
    panels = [
        Panel(f"speed{along}", speed, "magma", SOLVED * gradient * mobility, decades=DECADES),
        Panel(f"pressure{along}", pressure, "coolwarm", SOLVED * gradient * length),
    ]
    save_panels(folder / "solution.png", raster, panels, length_unit(case, mesh))


def draw_study(
    comm: MPI.Comm,
    folder: Path,
    figures: Mapping[str, Any],
    length: float,
    unit: str | None,
) -> None:
    """Plot the permeability against the sample's size, and against the cells'. Collective.

    ``length`` is the sample's longest edge, and ``unit`` that of its lengths, if it is known.
    """
    if "study" not in figures:
        discard(comm, folder, "study.png")
        return
    study, own, in_md = (
        figures["study"],
        *(figures[f"directional_permeability{u}"] for u in ("", "_md")),
    )
    axes = np.flatnonzero(own > 0)
    scale, measure = (1.0, "length²") if in_md is None else (in_md[axes[0]] / own[axes[0]], "mD")

    def draw(figure: Any) -> None:
        from hpc_mcgms.io.results.ticks import length_text

        sizes, cells = figure.subplots(1, 2)
        shares = [boxes["share"] for boxes in study["sizes"]] + [1]
        for axis in axes:
            style = {"color": COLOURS[axis], "marker": "o", "label": f"along {'xyz'[axis]}"}
            values = [scale * boxes["directional"][:, axis] for boxes in study["sizes"]]
            x = np.multiply(shares, 1.04 ** (axis - axes.mean()))
            for share, each in zip(x, values, strict=False):
                sizes.plot([share] * len(each), each, ".", color=COLOURS[axis], alpha=0.4)
            sizes.plot(x, [*map(np.mean, values), scale * own[axis]], **style)
            rows = study.get("resolutions", [])
            cells.plot(
                [r["cell_size"] for r in rows],
                [scale * r["directional"][axis] for r in rows],
                **style,
            )
        sizes.set(
            xscale="log",
            ylabel=f"permeability in {measure}",
            title="Smaller samples, and their mean",
        )
        sizes.set_xticks(shares, [f"1/{round(1 / s)}" if s < 1 else "1" for s in shares])
        sizes.set_xticks([], minor=True)
        top = min(sizes.get_ylim()[1], TALLEST * scale * own[axes].max())
        edge = length_text(length, unit)
        sizes.set(xlabel=f"edge, over the sample's {edge}", ylim=(0, top))
        sizes.legend()
        share = study.get("resolution_share", 1)
        part = "The sample" if share == 1 else f"The middle {100 * share:.0f} % of each edge"
        cells.set(
            title=f"{part}, on other cells" if "resolutions" in study else "Too large to refine"
        )
        cells.set(xlabel="size of the cells, over their own", xlim=(0, 2.1), xticks=[0, 0.5, 1, 2])
        cells.set_ylim(0, 1.1 * cells.get_ylim()[1])

    save_figure(comm, folder / "study.png", (10, 4), draw)
