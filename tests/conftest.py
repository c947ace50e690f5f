import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")

import json  # noqa: E402
import shutil  # noqa: E402
import subprocess  # noqa: E402
import sys  # noqa: E402
import textwrap  # noqa: E402
import time  # noqa: E402
from pathlib import Path  # noqa: E402

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Taken before any test starts MPI in this process, which would confuse a later mpirun.
ENVIRONMENT = dict(os.environ)
YIELD = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}  # Waiting ranks give way.
WORKERS = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
if os.cpu_count() < 2 * WORKERS:  # Tutorials and scripts start two ranks of their own.
    ENVIRONMENT |= YIELD
PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
MPIRUN = shutil.which("mpirun", path=PATH)
PIPES = {
    "stdin": subprocess.DEVNULL,
    "stdout": subprocess.PIPE,
    "stderr": subprocess.PIPE,
    "text": True,
}


@pytest.fixture(scope="session")
def spawn():
    """spawn(*python_arguments, ranks=1, **popen_options) starts Python, and returns the Popen."""

    def start(*arguments, ranks=1, env=None, **options):
        launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
        crowded = YIELD if ranks * WORKERS > os.cpu_count() else {}
        return subprocess.Popen(
            [*launcher, sys.executable, *map(str, arguments)],
            **PIPES,
            env=ENVIRONMENT | crowded | (env or {}),
            **options,
        )

    return start


def finish(process, status, timeout):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.terminate()
        try:
            process.wait(10)
        finally:
            process.kill()
        pytest.fail(f"no end after {timeout} s: {process.args}")
    assert status is None or process.returncode == status, out + err
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


@pytest.fixture(scope="session")
def mcgms(spawn):
    """mcgms("run", case, "-o", out, ranks=2, status=0) runs the command, and checks its status."""

    def run(*arguments, status=0, timeout=240, **options):
        return finish(spawn("-m", "hpc_mcgms", *arguments, **options), status, timeout)

    return run


# Python runs this at its start. It stands still where the program first opens a file of some name.
HOLD = """
import os, signal, sys, time

def hold(event, arguments):
    if event == "open" and str(arguments[0]).endswith({name!r}) and not os.path.exists({held!r}):
        with open({held!r} + ".new", "w") as file:
            file.write(str(os.getpid()))
        os.rename({held!r} + ".new", {held!r})
        deadline = time.monotonic() + 120
        while not os.path.exists({go!r}) and time.monotonic() < deadline:
            if signal.SIGUSR1 in signal.sigpending():
                break
            time.sleep(0.01)

sys.addaudithook(hold)
"""


class Held:
    """A command that stands still at a file, until `finish` or until SIGUSR1 reaches it."""

    def __init__(self, folder, name, command, env):
        folder.mkdir()
        held, self._go = folder / "held", folder / "go"
        (folder / "sitecustomize.py").write_text(
            HOLD.format(name=name, held=str(held), go=str(self._go))
        )
        self.process = subprocess.Popen(
            list(map(str, command)),
            **PIPES,
            env=ENVIRONMENT | {"PATH": PATH, "PYTHONPATH": str(folder)} | env,
        )
        deadline = time.monotonic() + 120
        while not held.exists():
            if self.process.poll() is not None or time.monotonic() > deadline:
                pytest.fail(f"{name} was not opened: {finish(self.process, None, 1).stderr}")
            time.sleep(0.01)
        self.pid = int(held.read_text())

    def wait(self, status):
        return finish(self.process, status, 120)

    def finish(self, status=0):
        self._go.touch()
        return self.wait(status)


@pytest.fixture
def hold(tmp_path):
    """hold("case.toml", "mcgms", "run", ...) returns once the command stands at that file."""
    jobs = []

    def start(name, *command, env=None):
        jobs.append(Held(tmp_path / f"hold-{len(jobs)}", name, command, env or {}))
        return jobs[-1]

    yield start
    for job in jobs:
        if job.process.poll() is None:
            job.finish(None)


@pytest.fixture(scope="session")
def shell():
    """shell("mcgms doctor | head -1", status=0) runs a line of bash, with the command on the PATH."""

    def run(line, status=0, env=None, **options):
        process = subprocess.Popen(
            ["bash", "-o", "pipefail", "-c", line],
            **PIPES,
            env=ENVIRONMENT | {"PATH": PATH} | (env or {}),
            **options,
        )
        return finish(process, status, 120)

    return run


@pytest.fixture
def small_cases(tmp_path, monkeypatch):
    """The current folder is a new one, with `steady.toml` and an endless `flood.toml`."""
    monkeypatch.chdir(tmp_path)
    common = "mesh = { size = [2.0, 1.0], cells = [8, 4] }\ncoarse.blocks = [2, 1]\n"
    common += "output.fields = false\n"
    (tmp_path / "steady.toml").write_text(
        common + "coefficient.value = 1.0\nsource.value = 1.0\nboundary.left.dirichlet = 0.0\n"
    )
    (tmp_path / "flood.toml").write_text(
        common
        + 'problem = "two-phase"\nfluids.viscosity = [10.0, 1.0]\ntime.steps = 1000000\n'
        + "boundary.left.pressure = 1.0\nboundary.right.pressure = 0.0\n"
    )


@pytest.fixture(scope="session")
def mpi_script(spawn):
    """mpi_script(code, ranks=3) runs code that has `comm`, and returns rank 0's `answer`."""

    def run(code, timeout=240, **options):
        program = (
            "from mpi4py import MPI\ncomm = MPI.COMM_WORLD\nanswer = None\n"
            + textwrap.dedent(code)
            + "\nimport json\nfrom hpc_mcgms.io.results.folder import plain\n"
            + "if comm.rank == 0: print(json.dumps(plain(answer)))"
        )
        done = finish(spawn("-m", "mpi4py", "-c", program, **options), 0, timeout)
        return json.loads(done.stdout.splitlines()[-1])

    return run


@pytest.fixture(scope="session")
def shared():
    """Reference cases and public data, which are kept beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference cases and public data are not beside the checkout")
    return folder


# A simulator is made once in a process. It writes its grid and transmissibilities as it starts.
SIMULATE = """
import os, sys
try:
    from opm.simulators import BlackOilSimulator
except ImportError:
    sys.exit(3)
for path in sys.argv[1:]:
    if os.fork() == 0:
        BlackOilSimulator(path, args=["--threads-per-process=1"]).step_init()
        os._exit(0)
    os.wait()
"""


@pytest.fixture(scope="session")
def simulate(spawn):
    """simulate(paths) starts OPM Flow on decks."""

    def run(paths):
        process = spawn("-c", SIMULATE, *paths)
        process.communicate(timeout=120)
        if process.returncode == 3:
            pytest.skip("opm-simulators is not installed")

    return run
