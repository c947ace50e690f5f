"""Compile forms even if their shared cache is stale, damaged or read-only.

FFCx takes a form's C file for a lock. A job that is killed while it compiles leaves the file, and
every later job then waits for it in vain.
"""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hpc_mcgms.errors import McgmsError
from hpc_mcgms.parallel import log


def compiled(comm: MPI.Comm, compiler: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``dolfinx.fem.form`` or ``compile_form``, which fail on all ranks or none. Collective.

    If the cache fails, each rank compiles in a folder of its own, and the form's entry is removed
    so that the next use makes it anew. Every rank removes it, since each host may have a cache.

    Raises:
        McgmsError: The form does not compile there either.
    """
    from dolfinx.jit import get_options

    with suppress(Exception):  # DOLFINx, FFCx, CFFI and the loader each have errors of their own.
        return compiler(*arguments)
    with tempfile.TemporaryDirectory(prefix="mcgms-", ignore_cleanup_errors=True) as private:
        try:
            form = compiler(*arguments, jit_options={"cache_dir": private})
        except Exception as error:
            cause = " ".join(str(error).split()).rstrip(".")
            raise McgmsError(
                f"DOLFINx cannot compile a form: {cause}. It needs a C compiler and Python's "
                "headers on this host, which 'mcgms doctor' checks."
            ) from error
        cache = get_options()["cache_dir"]
        if comm.rank == 0:
            log.info("The cache %s could not supply a form, which was compiled afresh.", cache)
        for source in Path(private).glob("*.c"):
            _remove_entry(cache, source.stem)
    comm.Barrier()  # No rank makes the entry again while another is removing it.
    return form


def _remove_entry(cache: Path, name: str) -> None:
    with suppress(OSError):  # A read-only cache stays as it is.
        for path in cache.glob(f"{name}.*"):
            path.unlink(missing_ok=True)
