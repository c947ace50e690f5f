"""The batch scripts and the launcher, with stand-ins for the systems' commands."""

import os
import shlex
import signal
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.usefixtures("small_cases")

LAUNCH = Path(__file__).resolve().parents[2] / "launch"

QSTAT = """Job Id: 7.server
    Job_Name = rock
    queue = long_exec
    Account_Name = my account
    Resource_List.mem = 8gb
    Resource_List.mpiprocs = 2
    Resource_List.ncpus = 48
    Resource_List.nodect = 1
    Resource_List.place = scatter:excl
    Resource_List.scratch = 10gb
    Resource_List.select = 1:ncpus=48:mpip
\trocs=2:mem=8gb
    Resource_List.walltime = {wall}
    project = pores
"""
ESSENTIAL = ["place=scatter:excl", "select=1:ncpus=48:mpiprocs=2:mem=8gb"]


@pytest.fixture
def stand_ins(tmp_path):
    """stand_ins(qsub="exit 1") makes commands that log their arguments; it returns a PATH."""

    def make(**bodies):
        (tmp_path / "bin").mkdir(exist_ok=True)
        for name, body in bodies.items():
            log = f'printf "%q " "$@" >>{name}.log; echo >>{name}.log'
            (tmp_path / "bin" / name).write_text(f"#!/usr/bin/env bash\n{log}\n{body}\n")
            (tmp_path / "bin" / name).chmod(0o755)
        return {"PATH": f"{tmp_path}/bin:{Path(sys.executable).parent}:{os.environ['PATH']}"}

    return make


def calls(name):
    return [shlex.split(line) for line in Path(f"{name}.log").read_text().splitlines()]


def values(call, flag):
    return [value for before, value in zip(call, call[1:], strict=False) if before == flag]


@pytest.fixture
def pbs(shell, stand_ins, tmp_path):
    def run(wall="12:00:00", status=0, env=None, **bodies):
        Path("nodes").write_text("host\nhost\n")
        Path("job").write_text(QSTAT.format(wall=wall))
        usual = {"qstat": "cat job", "qrerun": "exit 1", "qsub": "", "timeout": "exit 75"}
        job = {"PBS_O_WORKDIR": str(tmp_path), "PBS_NODEFILE": "nodes", "PBS_JOBID": "7.server"}
        job |= {"PBS_O_QUEUE": "long", "CASE": "flood.toml", "OUT": "out", "OMP_NUM_THREADS": "48"}
        env = job | stand_ins(**usual | bodies) | (env or {})
        return shell(f"bash {shlex.quote(str(LAUNCH))}/pbs/run.pbs", status=status, env=env)

    return run


def test_pbs_submits_the_same_job_again(pbs):
    pbs(timeout='echo "$OMP_NUM_THREADS" >threads; exit 75')
    [call] = calls("qsub")
    assert sorted(values(call, "-l")) == sorted([*ESSENTIAL, "scratch=10gb", "walltime=12:00:00"])
    named = [values(call, flag) for flag in ("-q", "-A", "-P", "-N")]
    assert named == [["long"], ["my account"], ["pores"], ["rock"]]
    assert Path("threads").read_text() == "1\n"


def test_pbs_drops_only_the_resources_that_qsub_refuses(pbs):
    pbs(qsub='[[ "$*" != *scratch* ]]')
    assert values(calls("qsub")[1], "-l") == [*ESSENTIAL, "walltime=12:00:00"]


def test_pbs_does_not_guess_a_job_that_it_cannot_ask_about(pbs):
    assert "Repeat your qsub" in pbs(qstat="exit 1", status=75).stderr
    assert not Path("qsub.log").exists()


@pytest.mark.parametrize(
    ("wall", "asked", "seconds"),
    [
        ("12:00:00", "", 43020),
        ("00:09:08", "3420", 368),
        ("00:04:00", "", 120),
        ("1:00:00", "90", 90),
    ],
)
def test_pbs_stops_a_run_within_its_wall_time(pbs, wall, asked, seconds):
    pbs(wall, env={"RUN_SECONDS": asked}, timeout="exit 0")
    assert seconds - 20 <= int(calls("timeout")[0][3]) <= seconds
    assert not Path("qsub.log").exists()


@pytest.mark.parametrize(("case", "requeued"), [("flood.toml", True), ("steady.toml", False)])
def test_slurm_requeues_a_flood_and_lets_an_elliptic_run_end(hold, stand_ins, case, requeued):
    env = stand_ins(srun='shift 2; exec mpirun -n 2 "$@"', scontrol="") | {"SLURM_JOB_ID": "7"}
    job = hold(case, "bash", LAUNCH / "slurm/run.sbatch", case, "out", env=env)
    job.process.send_signal(signal.SIGUSR1)
    job.wait(0)
    assert "--kill-on-bad-exit" in calls("srun")[0]
    assert Path("out/checkpoint.h5" if requeued else "out/summary.json").exists()
    assert (
        calls("scontrol") == [["requeue", "7"]] if requeued else not Path("scontrol.log").exists()
    )


@pytest.mark.parametrize(("last_words", "status"), [("touch checkpoint.h5", 0), (":", 137)])
def test_slurm_requeues_killed_ranks_only_after_a_checkpoint(shell, stand_ins, last_words, status):
    srun = f"trap '{last_words}; exit 137' USR1; kill -USR1 $PPID; while sleep 0.05; do :; done"
    env = stand_ins(srun=srun, scontrol="") | {"SLURM_JOB_ID": "7"}
    shell(f"bash {shlex.quote(str(LAUNCH))}/slurm/run.sbatch flood.toml .", status=status, env=env)
    assert Path("scontrol.log").exists() == (status == 0)


@pytest.mark.parametrize(("version", "enough"), [("2.28", False), ("2.4", False), ("2.34", True)])
def test_an_old_glibc_is_named_before_anything_is_installed(shell, stand_ins, version, enough):
    env = stand_ins(getconf=f"echo glibc {version}", uname="echo x86_64")
    Path("a file").touch()  # No environment can be made below it, so nothing is ever installed.
    env["MCGMS_VENV"] = "a file/venv"
    message = shell(f"{shlex.quote(str(LAUNCH))}/mcgms doctor", status=1, env=env).stderr
    assert ("Cannot create" in message) == enough
    assert enough or all(word in message for word in ("2.34", version, "install-on-site"))


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        ("--hosts", "between commas"),
        ("--hosts a:0,b run", "between commas"),
        ("--hostfile nowhere run", "nowhere does not exist"),
        ("--hosts a -n 2 --hostfile steady.toml run", "named twice"),
        ("--hosts a -n run", "number of ranks"),
    ],
)
def test_the_launcher_refuses_bad_hosts_and_ranks(shell, words, remedy):
    assert remedy in shell(f"{shlex.quote(str(LAUNCH))}/mcgms {words}", status=2).stderr
