"""Random reservoir decks that a simulator runs, and the transmissibilities of a mesh."""

from collections import Counter

import numpy as np
import pytest

AXIS_OF_FACET = np.array([2, 1, 0, 0, 1, 2])
DARCY = {"METRIC": 0.00852702, "FIELD": 0.00112712, "LAB": 3.6}

FLUIDS = """PROPS
PVTW
 100 1 1e-5 1 0 /
PVDO
 1 1.01 1
 1000 1 1 /
PVDG
 1 1 0.01
 1000 0.01 0.02 /
DENSITY
 0.8 1 0.01 /
ROCK
 100 1e-5 /
SWOF
 0 0 1 0
 1 1 0 0 /
SGOF
 0 0 1 0
 1 1 0 0 /
SOLUTION
PRESSURE
 {n}*100 /
SWAT
 {n}*0.5 /
SGAS
 {n}*0 /
SCHEDULE
TSTEP
 1 /
"""


def array(name, values):
    return f"{name}\n " + "\n ".join(map(repr, np.ravel(values).tolist())) + " /\n"


def records(name, rows):
    return f"{name}\n" + "".join(f" {' '.join(map(str, row))} /\n" for row in rows) + "/\n"


def corner_points(rng, shape, *, faults=True, pinched=0.0, gaps=False):
    """Tilted pillars, turned or mirrored; uneven layers; columns that slip and twist."""
    nz, ny, nx = shape
    x, y = (np.r_[0, np.cumsum(rng.uniform(30, 90, n))] for n in (nx, ny))
    top = np.stack(np.meshgrid(x, y), axis=-1) + rng.uniform(-6, 6, (ny + 1, nx + 1, 2))
    bottom = top + rng.uniform(-8, 8, 2) + rng.uniform(-1, 1, top.shape) * rng.integers(2)
    angle, mirror = rng.uniform(0, 2 * np.pi), rng.choice([-1, 1])
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    turn[1] *= mirror
    pillars = np.zeros((ny + 1, nx + 1, 2, 3))
    pillars[..., :2] = np.stack([top, bottom], axis=2) @ turn + [4000, 7000]
    pillars[..., 2] = 980, 1080

    thickness = rng.uniform(2, 8, (nz, ny + 1, nx + 1))
    thickness[1:-1] *= rng.random(thickness[1:-1].shape) >= pinched
    levels = np.cumsum([1000 + rng.uniform(-5, 5, thickness[0].shape), *thickness], axis=0)
    j, i = (np.arange(n)[:, None] + np.arange(2) for n in (ny, nx))
    levels = levels[:, j[:, :, None, None], i]
    if faults:
        slips = rng.uniform(-9, 9, (ny, 1, nx, 1)) + rng.uniform(-4, 4, (ny, 2, nx, 2))
        levels += slips * (rng.random((ny, 1, nx, 1)) < 0.4)
    depths = np.stack([levels[:-1], levels[1:]], axis=1)
    if gaps:
        depths[nz // 2 :] += 1.5
    return array("COORD", pillars) + array("ZCORN", depths)


def block_centred(rng, shape):
    nz, ny, nx = shape
    text = array("DXV", rng.uniform(30, 90, nx)) + array("DYV", rng.uniform(30, 90, ny))
    if rng.random() < 0.3:
        text += array("DZV", rng.uniform(2, 8, nz))
        return text + array("DEPTHZ", rng.uniform(1000, 1010, (ny + 1, nx + 1)))
    text += array("DZ", rng.uniform(2, 8, shape))
    return text + array("TOPS", rng.uniform(1000, 1010, (ny, nx)))


class RandomReservoir:
    """A whole deck with a random choice of what bears on transmissibility."""

    def __init__(self, seed, folder):
        self.rng = rng = np.random.default_rng(seed)
        self.shape = shape = tuple(rng.integers([4, 3, 3], [7, 5, 6]).tolist())
        self.system = str(rng.choice(list(DARCY)))
        head = "RUNSPEC\nDIMENS\n {} {} {} /\n".format(*shape[::-1])
        head += f"TABDIMS\n/\nOIL\nWATER\nGAS\n{self.system}\nGRIDOPTS\n YES 3 /\n"
        head += "GRID\nINIT\n"
        if self.often(0.25):
            grid = block_centred(rng, shape)
        else:
            grid = corner_points(rng, shape, pinched=rng.choice([0, 0.7]), gaps=self.often(0.2))
        self.least_pores = 200 if self.system == "FIELD" else 1000
        if self.system == "METRIC" and self.often():
            grid += "GRIDUNIT\n FEET /\n"
            self.least_pores = 30
        grid += array("PORO", rng.uniform(0.1, 0.3, shape))
        for name in ("PERMX", "PERMY", "PERMZ"):
            grid += array(name, rng.lognormal(4, 1, shape))
        grid += array("MULTNUM", rng.integers(1, 4, shape))
        grid += array("ACTNUM", (rng.random(shape) > 0.1).astype(int)) * self.often()
        grid += array("NTG", rng.uniform(0.3, 1, shape)) * self.often()
        for name in ("MULTX", "MULTY", "MULTZ", "MULTX-", "MULTY-", "MULTZ-"):
            grid += array(name, rng.choice([0, 0.1, 1, 1, 1, 3], shape)) * self.often(0.3)
        faults, edit = self.faults() if self.often() else ("", "")
        grid += faults + self.pinch() + self.regions() * self.often(0.4)
        edit += self.edits()
        if self.often(0.3):  # What Flow writes of a pair that is in both is not what it uses.
            grid += records("NNC", self.far_pairs(3, 5))
        elif self.often():
            edit += records(rng.choice(["EDITNNC", "EDITNNCR"]), self.far_pairs(20, 2))
        self.path = folder / f"SEED{seed}.DATA"
        self.path.write_text(head + grid + "EDIT\n" + edit + FLUIDS.format(n=np.prod(shape)))

    def often(self, share=0.5):
        return bool(self.rng.random() < share)

    def box(self):
        return [end for n in self.shape[::-1] for end in sorted(self.rng.integers(1, n + 1, 2))]

    def faults(self):
        rows = []
        for name in ("F1", "F2", "F2", "G"):
            box, axis = self.box(), self.rng.integers(3)
            box[2 * axis + 1] = box[2 * axis]
            face = self.rng.choice(["XYZ", "IJK"])[axis] + self.rng.choice(["", "-"])
            rows.append([name, *box, face])
        factors = [[self.rng.choice(["F1", "F2", "G", "'F*'"]), m] for m in (0.5, 0.01, 0, 0.2)]
        grid = records("FAULTS", rows) + records("MULTFLT", factors[:3])
        return grid, records("MULTFLT", factors[3:]) * self.often()

    def pinch(self):
        rng = self.rng
        items = rng.choice(["1*", "2.5"]), rng.choice(["GAP", "NOGAP"]), rng.choice(["1*", "1"])
        pinch = f"PINCH\n {' '.join(items)} TOPBOT {rng.choice(['TOP', 'ALL'])} /\n"
        return pinch * self.often(0.7) + f"MINPV\n {self.least_pores} /\n" * self.often(0.3)

    def regions(self):
        pairs = self.rng.choice(["1 2", "3 1", "2 2", "2 1*", "-1 3", "2*"], 3)
        kinds = self.rng.choice(["ALL", "1*", "NNC", "NONNC"], 3)
        axes = self.rng.choice(["XYZ", "1*", "X", "YZ"], 3)
        return records("MULTREGT", zip(pairs, (0.3, 0.05, 2), axes, kinds, "MMM", strict=True))

    def far_pairs(self, count, most):
        """Cells in neighbouring columns and different layers, with a number for each pair."""
        nz, ny, nx = self.shape
        i, j, k = np.unique(self.rng.integers(1, [nx, ny + 1, nz], (count, 3)), axis=0).T
        values = self.rng.uniform(0.1, most, len(i))
        return list(zip(i, j, k, i + 1, j, k + 1, values, strict=True))

    def edits(self):
        text = ""
        for keyword, value in (("MULTIPLY", 0.25), ("EQUALS", 7), ("ADD", 2), ("MAXVALUE", 3)):
            name = self.rng.choice(["TRANX", "TRANY", "TRANZ"])
            text += records(keyword, [[name, value, *self.box()]]) * self.often(0.2)
        return text


def deck_cells(mesh):
    """The deck's number of each cell, whose layers count from the top."""
    nx, ny, nz = mesh.voxels
    z, column = np.divmod(mesh.cell_ids, nx * ny)
    return (nz - 1 - z) * nx * ny + column


def transmissibilities(mesh):
    """By pair of the deck's cells, in mD times the unit of length."""
    data, numbers = mesh.cell_data, deck_cells(mesh)
    kappa = np.column_stack([data["kappa"]]) * np.ones(3)
    halves = data["link_factors"] * np.take_along_axis(kappa, AXIS_OF_FACET[data["link_facets"]], 1)
    ends = {}
    for cell, column in np.argwhere(data["links"] >= 0):
        ends.setdefault(data["links"][cell, column], []).append((cell, halves[cell, column]))
    found = Counter()
    for (a, first), (b, second) in (pair for pair in ends.values() if len(pair) > 1):
        found[tuple(sorted(numbers[[a, b]].tolist()))] += 1 / (1 / first + 1 / second)
    return found


def by_flow(path):
    """The active cells, and the transmissibilities by pair of them."""
    opm_files = pytest.importorskip("opm.io.ecl")
    grid, initial = (opm_files.EclFile(str(path.with_suffix(end))) for end in (".EGRID", ".INIT"))
    nx, ny = grid["GRIDHEAD"][1:3].tolist()
    active, found = np.flatnonzero(initial["PORV"] > 0).tolist(), Counter()
    known = set(active)
    for name, step in (("TRANX", 1), ("TRANY", nx), ("TRANZ", nx * ny)):
        for cell, value in zip(active, initial[name].tolist(), strict=True):
            # It lists a connection across a pinch-out as the upper cell's TRANZ.
            others = (other for other in range(cell + step, active[-1] + 1, step) if other in known)
            if value > 0:
                found[cell, next(others)] += value
    downwards = set(found)
    if "NNC1" in grid:
        pairs = np.sort(np.column_stack([grid["NNC1"], grid["NNC2"]])) - 1
        for pair, value in zip(pairs.tolist(), initial["TRANNNC"].tolist(), strict=True):
            is_in_tranz = pair[1] - pair[0] > nx * ny and tuple(pair) in downwards
            if value > 0 and known.issuperset(pair) and not is_in_tranz:
                found[tuple(pair)] += value
    return active, found
