"""What the commands print of Stokes flow, and when they warn."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import log
from hpc_mcgms.physics.one_fluid.permeameter import Measured, is_image
from hpc_mcgms.workflows.tables import columns, elapsed

NARROW = 0.25
"""With this share of the dissipation in gaps of one or two voxels, those decide the flow."""

SCATTER = 0.15
"""A user should know when the sample's size leaves it more uncertain than this."""

STAIRS, COARSE = 0.25, 0.05
"""Or when halving the cells changes it by more: in an image, and in a mesh."""

Rows = list[tuple[str, str]]


def _axes(mask: np.ndarray) -> str:
    return " and ".join("xyz"[axis] for axis in np.flatnonzero(mask)).replace(
        "x and y and", "x, y and"
    )


def warn_of_throats(narrow: np.ndarray) -> None:
    """Take the narrow share of each flow, or NaN."""
    if (narrow > NARROW).any():
        log.warning(
            "The throats that carry the flow are narrow: %.0f %% of the pressure is lost in gaps "
            "of one or two voxels, where half a voxel changes the resistance severalfold. Scan "
            "at a finer resolution.",
            100 * np.nanmax(narrow),
        )


def warn_of_flows(figures: Mapping[str, Any], mesh: Mesh) -> None:
    """Of the axes along which nothing flows, and of narrow throats."""
    if (shut := figures["connected_porosity_by_axis"] == 0).any():
        path = (
            "winds around the sample"
            if figures["boundary"] == "periodic"
            else "joins the two sides"
        )
        remedy = "If the mesh has no flat ends there, give it some"
        if is_image(mesh):
            remedy = "Voxels are joined through faces only; if that is a surprise, check mesh.pore"
        log.warning(
            "No path through the pores %s along %s, so the permeability is zero there. %s.",
            *(path, _axes(shut), remedy),
        )
    warn_of_throats(figures["narrow_share"])


def warn_of_study(figures: Mapping[str, Any], mesh: Mesh) -> None:
    """Of a sample that is too coarse, or too small. A periodic one is the whole medium."""
    study = figures["study"]
    unsure = study.get("scatter", np.zeros(1)) > SCATTER
    if unsure.any() and figures["boundary"] == "sealed":
        log.warning(
            "The sample may be too small to stand for the medium: along %s, the scatter of its "
            "halves leaves it %.0f %% uncertain. Use a larger one, or several.",
            *(_axes(unsure), 100 * np.nanmax(study["scatter"])),
        )
    limit, finer = (STAIRS, "scan") if is_image(mesh) else (COARSE, "mesh")
    if (unsure := abs(study.get("halved", np.zeros(1))) > limit).any():
        log.warning(
            "The cells are coarse for the flow: along %s, halving them changes the permeability by "
            "%.0f %%. Use a finer %s.",
            *(_axes(unsure), 100 * np.nanmax(abs(study["halved"])), finer),
        )


def _numbers(values: Any, form: str = "{:.4g}", scale: float = 1.0) -> str:
    numbers = np.atleast_1d(np.array(values, float)) * scale + 0.0
    return columns("-" if np.isnan(x) else form.format(x) for x in numbers)


def _errors(errors: Any) -> str:
    """Percentages, of which the least are round-off."""
    shares = np.atleast_1d(np.array(errors, float))
    return columns(
        "-" if np.isnan(x) else f"{100 * x:.2g} %" if x > 1e-6 else "< 0.0001 %" for x in shares
    )


def _common(summary: Mapping[str, Any]) -> tuple[Rows, str]:
    """The first rows, and the label of the error."""
    porosity = f"{summary['porosity']:.4g}, connected {summary['connected_porosity']:.4g}"
    cells = "pore voxels" if summary["discretisation"] == "staggered" else "Taylor-Hood cells"
    who = "the multiscale estimate's" if summary["solver"] == "multiscale" else "the solver's"
    return [("porosity", f"{porosity}, in {summary['cells']:,} {cells}")], f"{who} error"


def announce(figures: Mapping[str, Any]) -> None:
    """Log the whole sample's values, before the blocks and the study."""
    in_md = figures["directional_permeability_md"]
    values = _numbers(figures["directional_permeability"] if in_md is None else in_md)
    log.info(
        "The permeability by axis is %s%s.", ", ".join(values.split()), " mD" * (in_md is not None)
    )


def upscaling(summary: Mapping[str, Any], blocks: Measured, md: float) -> Rows:
    """The table of ``upscale``, given the millidarcies of the mesh's unit, or NaN."""
    K, directional = np.array(summary["permeability"], float), summary["directional_permeability"]
    noise = np.sqrt(np.nanmax(np.array(summary["error"], float)) + 1e-14)
    K[abs(K) < 0.1 * noise * np.sqrt(np.outer(K.diagonal(), K.diagonal()))] = 0
    (rows, error), axes = _common(summary), "xyz"[: len(K)]
    unit, scale = ("mD", md) if np.isfinite(md) else ("length²", 1.0)
    sides = "periodic" if summary["boundary"] == "periodic" else "sealed"
    rows += [
        (f"with {sides} sides", columns(axes)),
        (f"permeability, {unit}", _numbers(directional, scale=scale)),
    ]
    if np.isfinite(md):
        rows.append((f"  in {summary['length_unit']}²", _numbers(directional)))
    rows.append((f"  {error}", _errors(summary["error"])))
    labels = {"halved": "with cells halved", "doubled": "with voxels doubled"}
    study = summary.get("study", {})
    for key, label in (labels | {"scatter": "uncertain by its size"}).items():
        if any(value is not None for value in study.get(key, ())):
            form = "{:+.1f} %" if key in labels else "{:.1f} %"
            rows.append((f"  {label}", _numbers(study[key], form, 100)))
    rows.append(("hydraulic tortuosity", _numbers(summary["hydraulic_tortuosity"])))
    if summary["discretisation"] == "staggered":
        rows.append(("lost in narrow gaps", _numbers(summary["narrow_share"], "{:.0f} %", 100)))
    rows += [(f"tensor, {axis}", _numbers(K[a], scale=scale)) for a, axis in enumerate(axes)]
    if "y_direction" in summary:
        rows.append(("  y runs", summary["y_direction"]))
    rows.append(("principal values", _numbers(summary["principal_permeability"], scale=scale)))
    if len(blocks.directional) > 1:
        shape = " x ".join(map(str, summary["blocks"]))
        for word, pick in (("least", np.min), ("greatest", np.max)):
            rows.append(
                (f"{word} of {shape} blocks", _numbers(pick(blocks.directional, 0), scale=scale))
            )
    return [*rows, ("iterations", str(summary["iterations"])), elapsed(summary)]


def flow(summary: Mapping[str, Any]) -> Rows:
    """The table of ``run``."""
    rows, error = _common(summary)
    for name, inflow in summary["boundary_flux"].items():
        pressure = _numbers(summary["boundary_pressure"][name])
        rows.append((f"boundary {name}", f"inflow {inflow + 0.0:.6g}, mean pressure {pressure}"))
    rows.append(("mean velocity", _numbers(summary["mean_velocity"])))
    if reason := summary.get("permeability_reason"):
        rows.append(("permeability", f"none: {reason}"))
    elif "directional_permeability" in summary:
        rows.append(("permeability", _numbers(summary["directional_permeability"])))
    rows += [(error, f"{_errors(summary['error'] ** 0.5)} of the velocity, in energy")]
    return [*rows, ("iterations", str(summary["iterations"])), elapsed(summary)]
