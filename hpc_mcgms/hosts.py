"""Whether a job spans several hosts, and what MPI needs if it does.

The MPICH 5.0 wheel reaches other hosts through UCX by default. There a receive from any source
never ends if its message has arrived before it, and so PETSc hangs. The wheel's other network
module, libfabric, is sound. MPICH chooses as it starts, so this module must not import MPI.
"""

from collections.abc import Mapping

NETWORK_VARIABLE, SOUND_NETWORK = "MPIR_CVAR_CH4_NETMOD", "ofi"


def on_several_hosts(environment: Mapping[str, str]) -> bool:
    """Whether MPICH's mpirun or srun has spread the job. All its ranks get the same answer."""
    if "MPI_LOCALNRANKS" in environment:  # In a Slurm job, the step is that of mpirun's helpers.
        return environment["MPI_LOCALNRANKS"] != environment.get("PMI_SIZE")
    return environment.get("SLURM_STEP_NUM_NODES", "1") != "1"


def would_lose_messages(environment: Mapping[str, str]) -> bool:
    """Whether the wheel is left to its default between hosts. A site's MPICH may lack libfabric."""
    if NETWORK_VARIABLE in environment or not on_several_hosts(environment):
        return False
    from importlib.metadata import distributions

    return any(True for _ in distributions(name="mpich"))
