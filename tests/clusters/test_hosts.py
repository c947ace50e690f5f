"""Runs on two hosts that share one folder and a network link, and nothing else."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from twophase_cases import flood_file

import hpc_mcgms

ROOT = Path(__file__).resolve().parents[2]
TWO_HOSTS = Path(__file__).with_name("two-hosts")
SECONDS = 60  # For any command. Lost messages show as a hang.
NODE_CACHE = "/tmp/home/.cache/fenics"

GEOMETRY = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Rectangle(2) = {1, 0, 0, 1, 1};
Coherence;
MeshSize{:} = 0.1;
"""
STEADY = """coefficient.formula = "exp(3 * sin(9 * x) * cos(7 * y))"
source.value = 1.0
boundary.left.dirichlet = 0.0
coarse.blocks = [4, 2]
"""
GRID = "mesh = { size = [2.0, 1.0], cells = [64, 32] }\noutput.fields = false\nsolver.method = 'multilevel'\n"


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    """The shared folder, with the cases and a launcher that takes the tests' installation."""
    folder = tmp_path_factory.mktemp("shared")
    shutil.copy(ROOT / "launch" / "mcgms", folder / "launch")
    (folder / "environment").write_text("set_up() { :; }\n")
    (folder / "plate.geo").write_text(GEOMETRY)
    (folder / "plate.toml").write_text(f'{STEADY}mesh.file = "plate.geo"\noutput.reference = true')
    (folder / "grid.toml").write_text(STEADY + GRID)
    (folder / "hostfile").write_text("node:2\nhead\n")
    (folder / "dolfinx_jit_options.json").write_text('{"cffi_extra_compile_args": ["-O0"]}')
    return folder


@pytest.fixture(scope="module")
def head(work, tmp_path_factory, shell):
    """head("./launch --hosts head,node doctor") runs a line of bash there, in the shared folder."""
    shared = [work, ROOT, sys.prefix, sys.base_prefix]
    boot = [TWO_HOSTS, "boot", tmp_path_factory.mktemp("hosts"), *shared]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(boot, text=True, **pipes) as hosts:  # They end as their input is closed.
        if (first := hosts.stdout.readline().strip()) != "up":
            pytest.skip(f"two hosts need Linux's namespaces, root and iproute2: {first}")
        inside = Path(f"/proc/{hosts.pid}/task/{hosts.pid}/children").read_text().strip()
        enter = ["nsenter", "--all", "--target", inside, "env", "-C", str(work)]
        enter += ["-u", "XDG_CACHE_HOME", "HOME=/tmp/home", "TMPDIR=/tmp"]
        enter += [f"HYDRA_LAUNCHER_EXEC={TWO_HOSTS}", "MPIR_CVAR_ENABLE_HEAVY_YIELD=1"]
        enter += ["timeout", "--kill-after=5", str(SECONDS), "bash", "-c"]
        yield lambda line, status=0: shell(shlex.join([*enter, line]), status)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def on_node(line):
    return shlex.join([str(TWO_HOSTS), "node", line])


def across(head, work, line, output):
    """The summary of a run whose messages, by the link's own counters, have crossed it."""

    def carried():
        counters = head("cat /sys/class/net/eth0/statistics/[rt]x_bytes").stdout
        return np.array(counters.split(), int)

    before = carried()
    head(f"./launch --hosts head,node {line} -o {output}")
    found = summary(work / output)
    received, sent = carried() - before
    assert found["by_rank"]["host"] == ["head", "node"]
    by_head, by_node = found["by_rank"]["bytes_sent"]
    assert sent > by_head > 0 and received > by_node > 0
    return found


def solution(folder):
    with h5py.File(folder / "solution.h5") as file:
        return file["Node/u"][:]


def test_a_geometry_and_its_reference_give_the_answer_of_one_host(head, work):
    two = across(head, work, "run plate.toml", "plate")
    one = hpc_mcgms.run(work / "plate.toml", MPI.COMM_SELF, work / "plate-one").summary
    assert two["solver"] == "basis" and two["mesh_hash"] == one["mesh_hash"]
    assert two["fine_energy"] == pytest.approx(one["fine_energy"], rel=1e-10)
    assert solution(work / "plate") == pytest.approx(solution(work / "plate-one"), rel=1e-8)


def test_a_spoilt_cache_on_another_host_is_mended(head, work):
    run = "./launch --hosts head,node run plate.toml -o cache --overwrite --set output.fields=false"
    if not (work / "plate").exists():  # Otherwise the caches have these forms already.
        head(run)
    empty = on_node(f"find {NODE_CACHE} -name '*.so' -empty | wc -l")
    head(on_node(f"truncate --size=0 {NODE_CACHE}/*.so"))
    before = int(head(empty).stdout)
    mended = head(run).stderr.count("afresh")
    assert before - int(head(empty).stdout) >= mended > 0


def test_the_multilevel_solver_gives_the_answer_of_one_host(head, work):
    two = across(head, work, "run grid.toml", "multilevel")
    head("./launch -n 2 run grid.toml -o multilevel-one")
    one = summary(work / "multilevel-one")
    assert one["by_rank"]["host"] == ["head", "head"]
    assert two["iterations"] == one["iterations"] > 1
    assert two["energy"] == pytest.approx(one["energy"], rel=1e-10)


def test_upscaling_gives_the_answer_of_one_host(head, work):
    two = across(head, work, "upscale grid.toml", "upscaled")
    one = hpc_mcgms.upscale(work / "grid.toml", MPI.COMM_SELF).summary
    assert np.array(two["permeability"]) == pytest.approx(np.array(one["permeability"]), abs=1e-9)


def test_a_flood_is_stopped_on_two_hosts_and_resumed_on_another_layout(head, work):
    lines = 'run.mode = "predict"', "run.checkpoint_steps = 2", "coarse.blocks = [4, 1]"
    case = flood_file(work, *lines, "output.fields = false", "time.steps = 1000000")
    stopped = head(
        f"./launch --hosts head,node run {case} -o flood & "
        "while kill -0 $! && [ ! -e flood/checkpoint.h5 ]; do sleep 0.01; done; "
        "kill -USR1 $!; wait $!",
        status=75,
    )
    step = int(re.search(r"SIGUSR1 stopped the run at step (\d+)", stopped.stderr)[1])
    end = f"time.steps={step + 3}"
    resumed = head(f"./launch --hostfile hostfile run {case} --set {end} -o flood --resume")
    assert f"Resuming at step {step}" in resumed.stderr
    assert summary(work / "flood")["by_rank"]["host"] == ["node", "node", "head"]
    hpc_mcgms.run(hpc_mcgms.load_case(case, MPI.COMM_SELF, [end]), MPI.COMM_SELF, work / "unbroken")
    ours, unbroken = (
        np.genfromtxt(work / name / "history.csv", delimiter=",", skip_header=1)
        for name in ("flood", "unbroken")
    )
    assert ours == pytest.approx(unbroken, rel=1e-6, abs=1e-9, nan_ok=True)


def test_a_scaling_study_warms_up_each_host(head, work):
    done = head("mcgms scaling grid.toml --hosts node,head --repeats 1 -o study")
    runs = json.loads((work / "study/scaling.json").read_text())["runs"]
    assert [run["by_rank"]["host"] for run in runs] == [["node"], ["node", "head"]]
    assert "warmed up node" in done.stderr and "warmed up head" in done.stderr


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("./launch --hosts=head,node run grid.toml -o /tmp/own", "host node does not see"),
        (
            "python -c 'import numpy; numpy.save(\"/tmp/k\", [[1.0] * 64] * 32)'; "
            "./launch --hosts head,node check grid.toml -o checked --set coefficient.formula= "
            "--set coefficient.file=/tmp/k.npy",
            "All hosts must see it, and node does not",
        ),
        ("mcgms scaling grid.toml --hostfile hostfile --ranks 1 -o /tmp/study", "all hosts share"),
    ],
    ids=["output", "input", "study"],
)
def test_what_only_one_host_sees_is_refused(head, line, words):
    message = head(line, status=2).stderr
    assert message.count("mcgms: error:") == 1 and words in message


def test_doctor_names_the_host_that_lacks_a_part(head):
    line = 'ln -s "$(command -v cc)" /tmp/cc; CC=/tmp/cc ./launch --hosts head,node doctor'
    report = head(line, status=1).stdout
    assert "on 2 host(s)" in report and "ok     messages" in report
    assert "FAILED compiler  on node: " in report


def test_a_script_is_refused_the_network_on_which_it_would_hang(head):
    pytest.importorskip("dolfinx_solver", reason="only the wheel's MPICH is known to hang")
    script = "import hpc_mcgms, mpi4py.MPI as M; hpc_mcgms.run('plate.toml', M.COMM_WORLD)"
    done = head(f'mpirun -hosts head,node python -c "{script}"', status=1)
    assert "MPIR_CVAR_CH4_NETMOD=ofi" in done.stderr
