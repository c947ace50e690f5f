"""Tests A to E in full beside the paper's figures, and predictions beside their fine runs.

mpirun -n 2 python benchmarks/paper_tests.py FOLDER [PART ...]     parts: tests predictions stable

All parts take about 45 minutes of one core, and 1 GB in FOLDER. Runs that have ended there are not
repeated. The tables are printed as Markdown, and written to FOLDER/paper_tests.json.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import hpc_mcgms
from hpc_mcgms.examples import write_example

COMM = MPI.COMM_WORLD
BASES = dict(zip("abcde", ["global"] * 3 + ["local"] * 2, strict=True))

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
PREDICT += ("time.stop_at_breakthrough=true",)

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


def fine(folder: Path, test: str) -> dict[str, Any]:
    """A test's stored fine run."""
    return run(folder, test, test, "run.mode=fine", "output.fine_run=true")


def study(folder: Path, test: str, name: str, *settings: str) -> dict[str, Any]:
    """A study of a test's stored fine run."""
    fine(folder, test)
    return run(folder, test, f"{test}-{name}", f"run.fine_run='{folder / test}'", *settings)


def listed(percent: Any) -> str:
    """Errors of several continua."""
    return " / ".join(
        "–" if e is None else f"{e:.2f}" if e >= 0.1 or e == 0 else f"{e:.1g}" for e in percent
    )


def tests(folder: Path) -> dict[str, Table]:
    """The paper's three tables, its comparison of gradient terms, and the pressures."""
    runs = {
        test: [study(folder, test, kind, f"basis.kind={kind}") for kind in (papers, "enriched")]
        for test, papers in BASES.items()
    }
    header = ["Test", "Steps before", "Ganglia", "Coarse unknowns", "Mass defect", "Least C"]
    tables = {"runs": [header]}
    for test, both in runs.items():
        counts = [str(both[1][key]) for key in ("presimulation_steps", "ganglia")]
        defect = max(s["transport"]["mass_defect"] for s in both)
        least = min(s["transport"]["least_concentration"] for s in both)
        unknowns = f"{both[0]['coarse_dofs']} {BASES[test]}, {both[1]['coarse_dofs']} default"
        tables["runs"].append([test.upper(), *counts, unknowns, f"{defect:.0e}", f"{least:.0e}"])
    for name, paper in PAPER.items():
        tables[name] = [["Test", "Error", "The paper", "Ours, its basis", "Ours, default"]]
        for test, both in runs.items():
            for quoted, *rows in zip(
                paper[test], *(s["error_tables"][name] for s in both), strict=True
            ):
                label = f"{SHORT[rows[0]['of']]} – {SHORT[rows[0]['against']]}"
                ours = [listed(row["percent"]) for row in rows]
                tables[name].append([test.upper(), label, listed(quoted), *ours])
    tables["bases"] = [
        ["Basis", "Gradient terms", "Pressure", "Unknowns", "Velocity error", "Pressure error"]
    ]
    variants = [(k, g, "single") for k in ("local", "oversampled", "global") for g in (True, False)]
    variants += [
        (k, True, p)
        for k, p in (("global", "continua"), ("enriched", "single"), ("enriched", "continua"))
    ]
    for kind, gradient, pressure in variants:
        settings = f"basis={{kind='{kind}',gradient={str(gradient).lower()},pressure='{pressure}'}}"
        s = study(folder, "c", f"{kind}-{gradient}-{pressure}", settings, "run.first_step=450")
        errors = [listed(s["errors"][key]) for key in ("velocity", "pressure")]
        row = [kind, "yes" if gradient else "no", pressure, str(s["coarse_dofs"]), *errors]
        tables["bases"].append(row)
    return tables


def outside(curve: dict[str, Any], others: list[dict[str, Any]]) -> float:
    """The most that a saturation leaves the range of others, in percent, from 0.05 on."""
    end = min(s["time"] for s in (curve, *others))
    times = np.linspace(0, end, 400)
    ours, *theirs = (np.interp(times, s["times"], s["saturations"]) for s in (curve, *others))
    nearest = np.clip(ours, np.min(theirs, axis=0), np.max(theirs, axis=0))
    return 100 * abs(ours[nearest > 0.05] / nearest[nearest > 0.05] - 1).max()


def predictions(folder: Path) -> dict[str, Table]:
    """Predictions with three more seeds, beside the five fine runs."""
    references = [fine(folder, test) for test in BASES]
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
    parts = {part.__name__: part for part in (tests, predictions, stable)}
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
