"""Tests A to E in full beside the paper's figures, and predictions beside their fine runs.

mpirun -n 2 python benchmarks/paper_tests.py FOLDER [PART ...]

The parts are tests, findings, predictions and stable. All take about an hour of one core, and 1 GB
in FOLDER. Runs that have ended there are not repeated. The tables are printed as Markdown, and
written to FOLDER/paper_tests.json.
"""

import argparse
import json
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import hpc_mcgms
from hpc_mcgms.examples import write_example
from hpc_mcgms.workflows.two_phase.study import percent

COMM = MPI.COMM_WORLD
SEEDS = dict(zip("abcde", range(1, 6), strict=True))

SAMPLED = range(50, 451, 50)
"""The steps at which variants of the model are compared."""

# Al Kobaisi, Ammosov, Efendiev and Leung: percent for phase 1 and phase 2, row by row.
PAPER = {
    "velocity": {
        "a": [(21.49, 0), (23.45, 0.21), (5.42, 0.21, 2.52, 11.85, 8.86)],
        "b": [(9.10, 0), (11.65, 3.51), (7.52, 3.51, 3.06, 18.18, 14.77)],
        "c": [(3.85, 0), (8.95, 2.35), (8.04, 2.35, 16.53, 3.75)],
        "d": [(2.23, 0), (4.05, 0.87), (4.07, 0.87, 1.90, 41.13)],
        "e": [(9.72, 0), (12.48, 1.28), (6.72, 1.28, 3.70, 14.31, 34.76)],
    },
    "concentration": {
        "a": [(3.90, 1.81), (3.97, 1.81), (4.80, 2.22), (0.19, 0), (3.80, 0.67), (3.68, 0.67)],
        "b": [(4.58, 3.85), (4.99, 3.85), (5.34, 5.29), (2.07, 0), (2.42, 1.77), (2.41, 1.77)],
        "c": [(4.85, 3.91), (5.35, 3.91), (6.19, 4.81), (2.21, 0), (3.77, 1.15), (2.53, 1.15)],
        "d": [(3.96, 3.63), (4.68, 3.63), (7.02, 3.21), (2.00, 0), (7.18, 3.44), (6.45, 3.44)],
        "e": [(4.60, 3.49), (5.01, 3.49), (10.52, 2.40), (2.24, 0), (9.94, 3.99), (9.03, 3.99)],
    },
    "average_concentration": {
        "a": [(2.45, 1.42), (2.49, 1.42), (2.59, 1.77), (0.04, 0), (0.16, 0.37), (0.12, 0.37)],
        "b": [(2.91, 3.73), (2.89, 3.73), (2.75, 3.73), (0.02, 0), (0.17, 0.26), (0.16, 0.26)],
        "c": [(2.31, 4.06), (2.23, 4.06), (1.92, 4.31), (0.08, 0), (0.40, 0.60), (0.32, 0.60)],
        "d": [(2.55, 3.62), (2.45, 3.62), (1.92, 2.15), (0.12, 0), (0.73, 2.39), (0.61, 2.39)],
        "e": [(2.80, 3.92), (2.72, 3.92), (1.75, 1.70), (0.10, 0), (1.11, 3.25), (1.01, 3.25)],
    },
}
SHORT = {"fine": "fine", "reference_without_ganglia": "ng", "reference": "wg", "multiscale": "mc"}
PREDICT = "run.mode=predict", "coarse.blocks=[10,5]", "time.steps=", "time.start_at_front="
PREDICT += "time.stop_at_breakthrough=true", "basis.kind=enriched"

Table = list[list[str]]


def run(folder: Path, test: str, name: str, *settings: str) -> dict[str, Any]:
    """The summary of a test with these settings, with its ``times`` and ``saturations``."""
    out = folder / name
    if not COMM.bcast((out / "summary.json").exists()):
        case = COMM.bcast(
            write_example(f"test-{test}", out / "example", overwrite=True)
            if not COMM.rank
            else None
        )
        case = hpc_mcgms.load_case(case, COMM, ["output.every=150", *settings])
        hpc_mcgms.run(case, COMM, out, resume=True)
    history = np.genfromtxt(out / "history.csv", delimiter=",", names=True, ndmin=1)
    curve = {"times": history["time"], "saturations": history["saturation"]}
    return json.loads((out / "summary.json").read_text()) | curve


def fine(folder: Path, seed: int) -> dict[str, Any]:
    """The stored fine run of a seed, which all tests share."""
    settings = "run.mode=fine", "output.fine_run=true", f"run.seed={seed}"
    return run(folder, "b", f"seed-{seed}", *settings)


def study(folder: Path, test: str, seed: int, *settings: str, name: str = "") -> dict[str, Any]:
    """A test on a seed's fine run, with the paper's basis and its velocity ``errors`` by step."""
    fine(folder, seed)
    name = f"{test}-{seed}{name}"
    stored = f"run.fine_run='{folder / f'seed-{seed}'}'"
    summary = run(folder, test, name, stored, "output.fields=false", *settings)
    steps = np.genfromtxt(folder / name / "study.csv", delimiter=",", skip_header=1, ndmin=2)
    return summary | {
        "by_step": steps[:, -3:],
        "early": steps[:, 0] < (summary["breakthrough_time"] or np.inf),
    }


def at_step(folder: Path, test: str, seed: int, step: int, *settings: str) -> dict[str, Any]:
    """A study of one step."""
    name = "".join(c for c in "-".join(["", str(step), *settings]) if c.isalnum() or c in "-=")
    only = f"run.first_step={step}", f"time.steps={step + 1}"
    return study(folder, test, seed, *only, *settings, name=name)


def listed(percent: Any) -> str:
    """Errors of several continua."""
    return " / ".join(
        "–" if e is None else f"{e:.2f}" if e >= 0.1 or e == 0 else f"{e:.1g}" for e in percent
    )


def spread(values: Any) -> str:
    """The median of some errors, and their range."""
    low, median, high = np.nanpercentile(np.array(values, float), [0, 50, 100])
    return f"{median:.1f} ({low:.1f}–{high:.1f})"


def tests(folder: Path) -> dict[str, Table]:
    """The paper's three tables, and the velocity errors over steps and over seeds."""
    # Tests B and C differ only in their seeds, and so do D and E.
    alike = dict(zip("abcde", "abbdd", strict=True))
    seeds = {t: [study(folder, t, seed) for seed in SEEDS.values()] for t in "bad"}
    runs = {test: seeds[alike[test]][seed - 1] for test, seed in SEEDS.items()}
    header = ["Test", "Steps before", "Ganglia", "Unknowns", "Enriched: unknowns", "and errors"]
    tables = {"runs": [header]}
    for test, s in runs.items():
        enriched = at_step(folder, test, SEEDS[test], SAMPLED[-1], "basis.kind=enriched")
        counts = s["presimulation_steps"], s["ganglia"], s["coarse_dofs"], enriched["coarse_dofs"]
        tables["runs"].append(
            [test.upper(), *map(str, counts), listed(enriched["errors"]["velocity"])]
        )
    for name, paper in PAPER.items():
        tables[name] = [["Test", "Error", "The paper", "Ours"]]
        for test, s in runs.items():
            for quoted, row in zip(paper[test], s["error_tables"][name], strict=True):
                label = f"{SHORT[row['of']]} – {SHORT[row['against']]}"
                tables[name].append([test.upper(), label, listed(quoted), listed(row["percent"])])
    tables["steps"] = [["Test", "Phase 1", "Phase 2", "The worst ganglion"]]
    tables["steps"] += [[t.upper(), *map(spread, s["by_step"].T)] for t, s in runs.items()]
    tables["seeds"] = [["Tests", "Of each run", "Phase 1", "Phase 2"]]
    for test, label in (("a", "A"), ("b", "B, C"), ("d", "D, E")):
        parts = {
            "median": lambda s: np.median(s["by_step"], axis=0),
            "median before breakthrough": lambda s: np.median(s["by_step"][s["early"]], axis=0),
            "last step": lambda s: s["by_step"][-1],
        }
        for what, part in parts.items():
            errors = [part(s)[:2] for s in seeds[test]]
            tables["seeds"].append([label, what, *map(spread, np.transpose(errors))])
    return tables


def findings(folder: Path) -> dict[str, Table]:
    """Test C's errors with and without ganglia or gradient terms, in states that have ganglia."""
    variants = {"with both": (), "no gradient terms": ("basis.gradient=false",)}
    variants["no ganglia"] = ("ganglia.min_length=10",)
    errors: dict[str, list[list[float]]] = {name: [] for name in variants}
    for seed, step in product(SEEDS.values(), SAMPLED):
        first = at_step(folder, "c", seed, step)
        reference = np.array(first["velocity"]["reference"], float)
        for name, settings in variants.items() if first["ganglia"] else ():
            V = at_step(folder, "c", seed, step, *settings)["velocity"]["multiscale"]
            # Without continua of their own, ganglia move with phase 1.
            V = np.array(V + V[:1] * (len(reference) - len(V)), float)
            ganglia = percent(V[2:].reshape(1, -1), reference[2:].reshape(1, -1))
            errors[name].append([*percent(V[:2], reference[:2]), *ganglia])
    both = np.array(errors["with both"])
    table = [["Model", "Phase 1", "Phase 2", "Ganglia", f"Worse in, of {len(both)} states"]]
    for name, found in errors.items():
        worse = " / ".join(map(str, (found > both).sum(axis=0))) * (name != "with both")
        table.append([name, *map(spread, np.transpose(found)), worse])
    bases = [
        ["Basis", "Gradient terms", "Pressure", "Unknowns", "Velocity error", "Pressure error"]
    ]
    kinds = [
        (k, g, "single") for k in ("local", "oversampled", "global") for g in ("true", "false")
    ]
    kinds += [("global", "true", "continua"), ("enriched", "true", "continua")]
    for kind, gradient, pressure in kinds:
        keys = f"basis.kind={kind}", f"basis.gradient={gradient}", f"basis.pressure={pressure}"
        s = at_step(folder, "c", SEEDS["c"], SAMPLED[-1], *keys)
        figures = [listed(s["errors"][key]) for key in ("velocity", "pressure")]
        bases.append(
            [kind, "yes" if gradient == "true" else "no", pressure, str(s["coarse_dofs"]), *figures]
        )
    return {"findings": table, "bases": bases}


def outside(curve: dict[str, Any], others: list[dict[str, Any]]) -> float:
    """The most that a saturation leaves the range of others, in percent, from 0.05 on."""
    end = min(s["time"] for s in (curve, *others))
    times = np.linspace(0, end, 400)
    ours, *theirs = (np.interp(times, s["times"], s["saturations"]) for s in (curve, *others))
    nearest = np.clip(ours, np.min(theirs, axis=0), np.max(theirs, axis=0))
    return 100 * abs(ours[nearest > 0.05] / nearest[nearest > 0.05] - 1).max()


def predictions(folder: Path) -> dict[str, Table]:
    """Predictions with three more seeds, beside the five fine runs."""
    references = [fine(folder, seed) for seed in SEEDS.values()]
    times = [s["breakthrough_time"] for s in references]
    table = [["Run", "Breakthrough time", "Saturation outside the fine range, at most"]]
    table.append(["fine, seeds 1 to 5", ", ".join(f"{t:.4f}" if t else "later" for t in times), ""])
    for seed in (6, 7, 8):
        s = run(folder, "b", f"predict-{seed}", *PREDICT, f"run.seed={seed}")
        time = f"{s['breakthrough_time']:.4f}" if s["breakthrough_time"] else "later"
        table.append([f"predicted, seed {seed}", time, f"{outside(s, references):.2f} %"])
    return {"predictions": table}


def stable(folder: Path) -> dict[str, Table]:
    """A prediction beside the fine run, with the viscosities swapped."""
    swapped = *PREDICT, "fluids.viscosity=[1.0,100.0]"
    reference = run(folder, "b", "stable-fine", *swapped, "run.mode=fine", "target.x=")
    predicted = run(folder, "b", "stable-predict", *swapped)
    table = [["Run", "Breakthrough time", "Saturation then", "Saturation off by at most"]]
    for name, s in (("fine", reference), ("predicted", predicted)):
        figures = [f"{s[key]:.4f}" for key in ("breakthrough_time", "saturation")]
        table.append([name, *figures, "" if s is reference else f"{outside(s, [reference]):.2f} %"])
    return {"stable": table}


def main() -> None:
    """Run the parts, and print their tables."""
    parts = {part.__name__: part for part in (tests, findings, predictions, stable)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", default=list(parts))
    arguments = parser.parse_args()
    tables: dict[str, Table] = {}
    for name in arguments.parts:
        tables |= parts[name](arguments.folder.resolve())
    if COMM.rank == 0:
        (arguments.folder / "paper_tests.json").write_text(json.dumps(tables, indent=1) + "\n")
        for name, (header, *rows) in tables.items():
            lines = [header, ["---"] * len(header), *rows]
            print(f"{name}\n", *(f"| {' | '.join(line)} |" for line in lines), "", sep="\n")


if __name__ == "__main__":
    main()
