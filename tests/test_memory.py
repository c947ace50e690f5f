"""A case that cannot fit is refused, with the ranks that it needs."""

import re

import numpy as np
import pytest

from hpc_mcgms.parallel.memory import MEMORY_VARIABLE, host_memory

BOX = "coefficient.value = 1.0\nboundary.all.dirichlet = 0.0\nsource.value = 1.0\n"


@pytest.mark.parametrize(
    ("listed", "files", "expected"),
    [
        ("0::/", {}, 1024 * 9000),
        ("0::/job/step", {"job/memory.max": "5000", "job/step/memory.max": "max"}, 5000),
        ("3:cpu:/a\n2:memory:/job", {"memory/job/memory.limit_in_bytes": "7000"}, 7000),
    ],
)
def test_a_host_has_its_memory_or_its_control_groups(tmp_path, listed, files, expected):
    files = files | {"self/cgroup": listed, "meminfo": "MemTotal: 8000 kB\nSwapTotal: 1000 kB\n"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert host_memory(tmp_path, tmp_path) == expected


@pytest.mark.parametrize(("verb", "ranks"), [("run", 1), ("run", 2), ("upscale", 2)])
def test_a_huge_box_is_refused_before_it_is_built(mcgms, tmp_path, verb, ranks):
    (tmp_path / "case.toml").write_text(BOX + "mesh.cells = [2000, 2000, 2000]\n")
    options = {"cwd": tmp_path, "ranks": ranks, "env": {MEMORY_VARIABLE: "16"}, "status": 2}
    error = mcgms(verb, "case.toml", "-o", "out", **options).stderr
    [(size, needed)] = re.findall(r"needs about ([\d,]+) GB.* needs ([\d,]+) ranks", error)
    size, needed = int(size.replace(",", "")), int(needed.replace(",", ""))
    assert 2000 < size < 6000 and needed == pytest.approx(size / 16 * ranks, rel=0.06)


def test_the_method_decides_what_fits(mcgms, tmp_path):
    np.save(tmp_path / "k.npy", np.ones((48, 48, 48)))
    case = BOX.replace("value = 1.0", 'file = "k.npy"', 1) + "output.fields = false\n"
    (tmp_path / "case.toml").write_text(case)
    options = {"cwd": tmp_path, "env": {MEMORY_VARIABLE: "0.25"}}
    basis = "--set", "solver.method=basis"
    error = mcgms("run", "case.toml", "-o", "out", *basis, status=2, **options).stderr
    assert 'solver.method = "multilevel"' in error and f"{MEMORY_VARIABLE}=inf" in error
    assert "would be refused" in mcgms("check", "case.toml", *basis, **options).stderr
    assert "multilevel solver" in mcgms("run", "case.toml", "-o", "out", **options).stdout
