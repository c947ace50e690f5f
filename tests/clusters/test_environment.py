"""The command in the environments that Slurm and PBS give it, and options for PETSc."""

import os
from pathlib import Path

import pytest

from hpc_mcgms.cli.launcher import THREAD_VARIABLES, launcher_mismatch, limit_threads
from hpc_mcgms.hosts import would_lose_messages

pytestmark = pytest.mark.usefixtures("small_cases")

PBS = {"PBS_JOBID": "7.server", "NCPUS": "48", "OMP_NUM_THREADS": "48"}
STEP = {"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "0", "SLURM_TASK_PID": str(os.getppid())}
TERMINAL = STEP | {"SLURM_PTY_PORT": "40000"}


@pytest.mark.parametrize(
    ("given", "threads"),
    [
        ({}, ["1", "1", "1"]),
        ({"OMP_NUM_THREADS": "48"}, ["48", None, None]),
        (PBS, ["1", "1", "1"]),
        (PBS | {"OMP_NUM_THREADS": "4"}, ["4", None, None]),
        (PBS | {"OPENBLAS_NUM_THREADS": "48"}, ["1", "48", "1"]),
    ],
)
def test_only_a_users_threads_are_kept(given, threads):
    environment = dict(given)
    limit_threads(environment)
    assert [environment.get(name) for name in THREAD_VARIABLES] == threads


def test_doctor_in_a_slurm_terminal_and_under_pbs(shell):
    lines = shell("mcgms doctor", env=TERMINAL | PBS).stdout.splitlines()
    found = {line.split()[1]: line for line in lines if line.startswith("ok")}
    assert {"tasks", "launcher"} <= found.keys()
    assert "OMP_NUM_THREADS=1" in found["threads"]


def test_a_serial_run_in_a_slurm_terminal(shell):
    shell("mcgms run steady.toml -o out", env=TERMINAL)
    assert Path("out/summary.json").exists()


def test_a_typed_command_does_not_wait_at_sruns_rendezvous(shell):
    rendezvous = {"PMI_SIZE": "8", "PMI_RANK": "0", "PMI_FD": "99"}
    Path("session").write_text("export SLURM_TASK_PID=$$\nset -m\nmcgms example\necho status $?\n")
    terminal = """python -c 'import pty; pty.spawn(["bash", "session"])'"""
    assert "status 0" in shell(terminal, env=TERMINAL | rendezvous).stdout


@pytest.mark.parametrize(
    "more",
    [
        {"SLURM_TASK_PID": str(os.getpid())},  # srun has started the command itself.
        {"SLURM_PROCID": "1"},  # It has started a script on every task.
        {"OMPI_COMM_WORLD_SIZE": "4"},
        {"PMI_SIZE": "4", "MPI_LOCALNRANKS": "4"},
    ],
)
def test_a_foreign_launcher_is_still_seen_from_a_slurm_terminal(more):
    assert launcher_mismatch(1, TERMINAL | more).first


def test_doctor_reports_a_foreign_launcher_among_its_findings(shell):
    report = shell("mcgms doctor", env=STEP, status=1).stdout
    assert "FAILED tasks     srun started 8 tasks" in report and "ok     PETSc" in report


@pytest.mark.parametrize(
    ("environment", "loses"),
    [
        ({"SLURM_STEP_NUM_NODES": "2"}, True),
        ({"SLURM_STEP_NUM_NODES": "1"}, False),
        ({"SLURM_STEP_NUM_NODES": "2", "MPIR_CVAR_CH4_NETMOD": "ucx"}, False),
        ({"SLURM_STEP_NUM_NODES": "2", "MPI_LOCALNRANKS": "4", "PMI_SIZE": "4"}, False),
    ],
)
def test_the_network_is_chosen_only_across_hosts_and_if_the_user_has_not(environment, loses):
    pytest.importorskip("dolfinx_solver", reason="a site's MPI is left alone")
    assert would_lose_messages(environment) == loses


def test_a_petsc_value_with_blanks(shell):
    shell("""mcgms run steady.toml -o out -coarse_ksp_view ":the solver's view.txt" """)
    assert "KSP Object: (coarse_)" in Path("the solver's view.txt").read_text()
    refused = shell("""mcgms run steady.toml -o other -coarse_ksp_view ':a "b"'""", status=2)
    assert "double quotes" in refused.stderr
