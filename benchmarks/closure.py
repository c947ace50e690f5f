"""Calibrate on a small sample, and predict other realisations that are four times as long.

mpirun -n 2 python benchmarks/closure.py FOLDER [PART ...]     parts: discs posts fibres speed

Each medium takes about half an hour of one core. Runs that have ended in FOLDER are not repeated,
except by the part that times them. The tables are printed as Markdown, and FOLDER gets a plot.
"""

import argparse
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

import hpc_mcgms
from hpc_mcgms.examples.grains import small_grains
from hpc_mcgms.io.results.raster import save_figure

COMM = MPI.COMM_WORLD
PIXEL, SAMPLES, REALISATIONS = 1e-5, (0, 1, 2), (4, 5, 6)
MODELS = {
    "multicontinuum": {},
    "classical": {"model": "classical"},
    "Brinkman, three pressures": {"gradient": True, "pressure": "continua"},
}


def posts(length: int, seed: int) -> np.ndarray:
    """The pores of a strip 40 pixels wide, with squares of 3 pixels at random in cells of 8."""
    corners = np.random.default_rng(seed).integers(1, 5, (2, 5, length // 8))
    y, x = np.mgrid[:40, :length] % 8 - corners.repeat(8, axis=1).repeat(8, axis=2)
    return (np.minimum(x, y) < 0) | (np.maximum(x, y) > 2)


def fibres(length: int, seed: int) -> np.ndarray:
    """The pores of a strip 42 pixels wide, with a rod at a random angle in each cell of 10.5."""
    columns = round(length / 10.5)
    y, x = np.mgrid[:42, :length] + 0.5
    row, column = (y / 10.5).astype(int), (x * columns / length).astype(int)
    draws = np.random.default_rng(seed).uniform(-1, 1, (3, 4, columns))[:, row, column]
    place = x - (column + 0.5) * length / columns + 1j * (y - (row + 0.5) * 10.5)
    place = (place - draws[0] - 1j * draws[1]) * np.exp(0.5j * np.pi * draws[2])
    return np.hypot(np.maximum(abs(place.real) - 1.8, 0), place.imag) > 1.2


class Medium(NamedTuple):
    """Its pores for a length and a seed, a sample's length, and the viscosities of its floods."""

    pores: Callable[[int, int], np.ndarray]
    length: int
    floods: dict[str, list[float]]


MEDIA = {
    "discs": Medium(small_grains, 96, {"stable": [0.001, 0.01], "unstable": [0.02, 0.001]}),
    "posts": Medium(posts, 80, {"stable": [0.001, 0.003], "unstable": [0.005, 0.001]}),
    "fibres": Medium(fibres, 84, {"stable": [0.001, 0.03], "unstable": [0.1, 0.001]}),
}


def case(pores: np.ndarray, viscosity: list[float], **tables: Any) -> dict[str, Any]:
    """A flood of one pore volume."""
    return {
        "problem": "two-phase",
        "mesh": {"array": pores, "pore": 1, "pixel_size": PIXEL},
        "fluids": {"viscosity": viscosity},
        "boundary": {"left": {"velocity": [1e-3, 0], "concentration": 1}, "right": {"pressure": 0}},
        "time": {"cfl": 3.0, "pore_volumes": 1.0},
        "output": {"fields": False},
    } | tables


def predicted(fine: dict[str, Any], **closure: Any) -> hpc_mcgms.Result:
    """The macroscopic run of a case, of whose mesh only the size is kept."""
    size = [PIXEL * n for n in fine["mesh"]["array"].shape[::-1]]
    tables = {"mesh": {"size": size}, "run": {"mode": "macroscopic"}, "closure": closure}
    return hpc_mcgms.run(fine | tables | {"time": {"pore_volumes": 1.1}}, COMM)


def calibrated(folder: Path, name: str, flood: str, seed: int) -> Path:
    """The folder of a sample's closure."""
    medium, out = MEDIA[name], folder / f"{name}-{flood}-sample-{seed}"
    sample = case(medium.pores(medium.length, seed), medium.floods[flood])
    hpc_mcgms.calibrate(sample, COMM, out, resume=True)
    return out


def curves(history: Any, times: np.ndarray) -> np.ndarray:
    """(2, times) the saturation and the pressure drop."""
    return np.array(
        [np.interp(times, history["time"], history[k]) for k in ("saturation", "pressure_drop")]
    )


def compare(folder: Path, name: str) -> None:
    """Each model's errors against the mean of the fine runs, for each sample."""
    medium, lines = MEDIA[name], {}
    rows = [["Flood", "Model", "Saturation", "Breakthrough", "Pressure drop, mean", "largest"]]
    for flood, viscosity in medium.floods.items():
        closures = [calibrated(folder, name, flood, seed) for seed in SAMPLES]
        summaries, histories = [], []
        for seed in REALISATIONS:
            long, out = (
                case(medium.pores(4 * medium.length, seed), viscosity),
                folder / f"{name}-{flood}-{seed}",
            )
            summaries.append(hpc_mcgms.run(long, COMM, out, resume=True).summary)
            histories.append(np.genfromtxt(out / "history.csv", delimiter=",", names=True))
        times = np.linspace(0, min(s["time"] for s in summaries), 200)
        fine = np.array([curves(history, times) for history in histories])
        keys = "breakthrough_time", "permeability"
        through, k = np.mean([[summary[key] for key in keys] for summary in summaries], axis=0)
        mean, lines[flood] = fine.mean(axis=0), [(times, each, "fine") for each in fine]
        runs = {"each fine run": list(zip(fine, summaries, strict=True))}
        for (model, choices), known in product(MODELS.items(), ({}, {"permeability": k})):
            results = [predicted(long, file=closure, **choices, **known) for closure in closures]
            found = [(curves(result.solution.history, times), result.summary) for result in results]
            runs[model + ", given k" * bool(known)] = found
            if not (known or "gradient" in choices):
                lines[flood] += [(times, each, model) for each, _ in found]
        for model, found in runs.items():
            errors = [
                [
                    f"{abs(saturation - mean[0]).max():.3f}",
                    f"{100 * (summary['breakthrough_time'] / through - 1):+.0f}",
                    f"{100 * abs(drop / mean[1] - 1).mean():.0f}",
                    f"{100 * abs(drop / mean[1] - 1).max():.0f}",
                ]
                for (saturation, drop), summary in found
            ]
            rows.append([flood, model, *map(", ".join, zip(*errors, strict=True))])
    show(name, rows)

    def draw(figure: Any) -> None:
        looks = {"fine": ("0.6", "-"), "multicontinuum": ("C0", "-"), "classical": ("C1", "--")}
        for column, (flood, drawn) in zip(figure.subplots(2, 2).T, lines.items(), strict=True):
            for k, (axes, title) in enumerate(
                zip(column, ("saturation", "pressure drop, Pa"), strict=True)
            ):
                for times, values, model in drawn:
                    axes.plot(
                        times,
                        values[k],
                        color=looks[model][0],
                        ls=looks[model][1],
                        lw=1,
                        label=model,
                    )
                axes.set(title=flood * (k == 0), ylabel=title, xlabel="time, s" * k)
        handles, labels = axes.get_legend_handles_labels()
        axes.legend(handles[:: len(SAMPLES)], labels[:: len(SAMPLES)], frameon=False)

    save_figure(COMM, folder / f"{name}.png", (9, 5.5), draw)


def speed(folder: Path) -> None:
    """The seconds of the steps of a fine run and of its prediction."""
    medium, rows = (
        MEDIA["discs"],
        [["Flood", "Cells", "Fine, s", "Blocks", "Predicted, s", "Ratio"]],
    )
    for flood, viscosity in medium.floods.items():
        long = case(medium.pores(4 * medium.length, REALISATIONS[0]), viscosity)
        coarse = predicted(long, file=calibrated(folder, "discs", flood, SAMPLES[0])).summary
        fine = hpc_mcgms.run(long, COMM).summary
        slow, fast = (summary["seconds"]["steps"] for summary in (fine, coarse))
        figures = f"{fine['cells']:,}", f"{slow:.0f}", str(coarse["cells"]), f"{fast:.3f}"
        rows.append([flood, *figures, f"{slow / fast:,.0f}"])
    show("speed", rows)


def show(name: str, rows: list[list[str]]) -> None:
    """Print a table."""
    if COMM.rank == 0:
        lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
        print(f"{name}\n", *(f"| {' | '.join(line)} |" for line in lines), "", sep="\n", flush=True)


def main() -> None:
    """Run the parts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", default=[*MEDIA, "speed"])
    arguments = parser.parse_args()
    for part in arguments.parts:
        if part == "speed":
            speed(arguments.folder)
        else:
            compare(arguments.folder, part)


if __name__ == "__main__":
    main()
