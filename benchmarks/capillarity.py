"""Surface tension and wetting beside their closed forms.

    python benchmarks/capillarity.py [drop slit wall imbibition throat]

Lengths are in pixels, and σ and both viscosities are one. So a speed is a capillary number.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import hpc_mcgms

OPEN = {"left": {"pressure": 0.0, "concentration": 1.0}, "right": {"pressure": 0.0}}

ARCS = """
Point(1) = {0, 0, 0}; Point(2) = {6 * w - a, 0, 0}; Point(3) = {6 * w, -1.5 * w, 0};
Point(4) = {6 * w + a, 0, 0}; Point(5) = {10 * w, 0, 0}; Point(6) = {10 * w, 2 * w, 0};
Point(7) = {6 * w + a, 2 * w, 0}; Point(8) = {6 * w, 3.5 * w, 0};
Point(9) = {6 * w - a, 2 * w, 0}; Point(10) = {0, 2 * w, 0};
Line(1) = {1, 2}; Circle(2) = {2, 3, 4}; Line(3) = {4, 5}; Line(4) = {5, 6};
Line(5) = {6, 7}; Circle(6) = {7, 8, 9}; Line(7) = {9, 10}; Line(8) = {10, 1};
Curve Loop(1) = {1:8}; Plane Surface(1) = {1}; MeshSize{:} = 1;
"""


def run(pores: np.ndarray | Path, phase_2: str, angle: float, **tables: Any) -> Any:
    """A run on an image or a geometry, with phase 2 where a condition on x and y holds."""
    mesh: dict[str, Any] = {"file": pores}
    if isinstance(pores, np.ndarray):
        mesh = {"array": pores.astype(np.uint8), "pore": 1, "pixel_size": 1.0}
    case = {
        "problem": "two-phase",
        "mesh": mesh,
        "fluids": {"viscosity": [1.0, 1.0], "surface_tension": 1.0, "contact_angle": angle},
        "boundary": {},
        "initial": {"formula": f"where({phase_2}, 1, 0)"},
        "output": {"fields": False},
    }
    tables = {name: case.get(name, {}) | table for name, table in tables.items()}
    return hpc_mcgms.run(case | tables, MPI.COMM_SELF)


def volumes(solution: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's volume of phase 2, and its centre."""
    corners = solution.nodes[:, :3]
    area = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    return area * solution.concentration, corners.mean(axis=1)


def drop(radius: float = 20, steps: int = 300, **tables: Any) -> tuple[float, float]:
    """A free drop's pressure over σ / R, and the greatest speed."""
    n = int(2.6 * radius)
    inside = f"(x - {n / 2 + 0.13})**2 + (y - {n / 2 + 0.31})**2 < {radius**2}"
    result = run(np.ones((n, n)), inside, 90, time={"steps": steps}, **tables)
    true_radius = np.sqrt(volumes(result.solution)[0].sum() / np.pi)
    speed = np.linalg.norm(result.solution.velocity, axis=2).max()
    return result.summary["capillary_pressure"] * true_radius, speed


def slit(angle: float, speed: float = 3e-4, travel: float = 3, **tables: Any) -> float:
    """What a slow meniscus adds to the pressure drop in a slit of 16 pixels, over -2σ / H."""
    inlet = {"velocity": [f"6 * {speed} * y * (16 - y) / 256", 0.0], "concentration": 1.0}
    time = {"pore_volumes": travel / 48, "capillary_steps": 100}
    boundary = OPEN | {"left": inlet}
    result = run(np.ones((16, 48)), "x < 22", angle, boundary=boundary, time=time, **tables)
    drops = result.solution.history["pressure_drop"]
    return -8 * (drops[len(drops) // 2 :].mean() - 12 * speed * 48 / 256)


def angle_of(solution: Any, normal: np.ndarray, offset: float) -> float:
    """That of the circular cap with phase 2's area and mean distance from a wall."""
    volume, centres = volumes(solution)
    height = (centres @ normal - offset) @ volume / volume.sum() ** 1.5
    angle = np.radians(np.arange(5, 179, 0.01))
    area = angle - np.sin(angle) * np.cos(angle)
    heights = (2 / 3 * np.sin(angle) ** 3 / area - np.cos(angle)) / np.sqrt(area)
    return float(np.degrees(np.interp(height, heights, angle)))


def wall(angle: float, tilt: float, radius: float = 14, steps: int = 200) -> float:
    """The angle that a half disc comes to on the staircase of a tilted wall."""
    width, slope = int(5 * radius), np.tan(np.radians(tilt))
    normal = np.array([-slope, 1]) / np.hypot(slope, 1)
    y, x = np.mgrid[: int(width * slope + 2.1 * radius / normal[1]), :width] + 0.5
    above = y - slope * x - 1.25
    pores = (above > 0) & (above < 2 * radius / normal[1])
    offset = np.mean(pores.argmax(axis=0) - slope * x[0])
    inside = f"(x - {width / 2})**2 + (y - {offset + slope * width / 2})**2 < {radius**2}"
    result = run(pores, inside, angle, time={"steps": steps})
    return angle_of(result.solution, normal, offset * normal[1])


def imbibition(angle: float, width: int = 16, steps: int = 120) -> float:
    """The speed in a slit 40 times as long as wide, over σ H cos θ / (6 μ L)."""
    pores = np.ones((width, 40 * width))
    result = run(pores, f"x < {2 * width}", angle, boundary=OPEN, time={"steps": steps})
    speed = result.solution.history["inflow"][steps // 2 :].mean() / width
    return speed * 240 / np.cos(np.radians(angle))


def throat(load: float, arcs: bool, width: int = 12, steps: int = 500) -> bool:
    """Whether a ganglion passes a throat, under a multiple of the Young-Laplace pressure.

    A channel narrows to half its width: by two arcs in a Gmsh mesh, or by two steps in an image.
    The front meniscus holds most a little beyond the narrowest place, and the one behind pushes.
    """
    angle, turn = np.radians(30), np.linspace(0, 0.7, 700)
    most = (2 * np.cos(angle - turn) / (width + arcs * 4 * width * (1 - np.cos(turn)))).max()
    inlet = {"pressure": load * (most - np.cos(angle) / width), "concentration": 1.0}
    outside = f"abs(x - {3.8 * width}) > {1.5 * width}"
    tables = {"boundary": OPEN | {"left": inlet}, "time": {"steps": steps, "capillary_steps": 60}}
    y, x = np.mgrid[: 2 * width, : 10 * width] + 0.5
    pores = (abs(x - 6 * width) > width / 2) | (abs(y - width) < width / 2)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "arcs.geo")).write_text(f"w = {width}; a = w * Sqrt(1.75);{ARCS}")
        solution = run(path if arcs else pores, outside, 30, **tables).solution
    behind = solution.nodes[:, :, 0].mean(axis=1) < 6 * width
    return bool(solution.concentration[behind].mean() > 0.9)


def main() -> None:
    """Print the figures that the command line names, or all."""
    names = sys.argv[1:] or ["drop", "slit", "wall", "imbibition", "throat"]
    if "drop" in names:
        print("drop: pressure {:.4f} of σ / R, capillary number {:.1e}".format(*drop()))
    for angle in (30, 60, 90, 120, 150) if "slit" in names else ():
        print(f"slit at {angle}°: {slit(angle):.4f}, exact {np.cos(np.radians(angle)):.4f}")
    for tilt in (0, 17, 45) if "wall" in names else ():
        found = ", ".join(f"{wall(angle, tilt):.1f}" for angle in (45, 90, 135))
        print(f"wall tilted by {tilt}°: {found} for 45, 90 and 135°")
    for angle in (30, 60) if "imbibition" in names else ():
        print(f"imbibition at {angle}°: {imbibition(angle):.3f} of the known speed")
    for arcs in (True, False) if "throat" in names else ():
        found = ", ".join(f"at {load}: {throat(load, arcs)}" for load in (0.92, 1.08))
        print(f"a ganglion passes {'arcs' if arcs else 'steps'} {found}")


if __name__ == "__main__":
    main()
