"""Floods of an image until breakthrough: predicted beside fine, and conservative beside particles.

    python benchmarks/micromodel.py IMAGE [--pore 255] [--ratio 1000]

Fingers are chaotic, so three fine runs with different time steps give the range.
"""

import argparse

from mpi4py import MPI

import hpc_mcgms

RUNS = [
    *(("fine", "conservative", cfl) for cfl in (1.0, 1.3, 1.6)),
    ("predict", "conservative", 1.0),
    ("fine", "particles", 1.0),
]


def main() -> None:
    """Print a row for each run."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("image")
    parser.add_argument("--pore", type=int, default=255)
    parser.add_argument("--ratio", type=float, default=1000, help="of the viscosities")
    arguments = parser.parse_args()
    for mode, method, cfl in RUNS:
        case = {
            "problem": "two-phase",
            "mesh": {"file": arguments.image, "pore": arguments.pore, "pixel_size": 1.0},
            "fluids": {"viscosity": [arguments.ratio, 1.0]},
            "boundary": {
                "left": {"velocity": [1.0, 0.0], "concentration": 1.0},
                "right": {"pressure": 0.0},
            },
            "run": {"mode": mode},
            "transport": {"method": method},
            "time": {"stop_at_breakthrough": True, "cfl": cfl},
        }
        found = hpc_mcgms.run(case, MPI.COMM_WORLD).summary
        step = 1000 * found["seconds"]["steps"] / found["steps"]
        if MPI.COMM_WORLD.rank == 0:
            print(
                f"{mode}, {method}, cfl {cfl}: saturation {found['saturation']:.4f} after "
                f"{found['pore_volumes']:.4f} pore volumes, defect {found['volume_defect']:.2g} %, "
                f"{found['steps']} steps of {step:.1f} ms",
                flush=True,
            )


if __name__ == "__main__":
    main()
