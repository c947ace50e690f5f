"""Read a case, apply overrides, and explain what is wrong with it."""

import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI
from pydantic import BaseModel, ValidationError

from hpc_mcgms.errors import InputError
from hpc_mcgms.parallel import on_root

Model = TypeVar("Model", bound=BaseModel)


def load_case(
    case: str | Path | Mapping[str, Any], comm: MPI.Comm, settings: Iterable[str] = ()
) -> Any:
    """Read and validate a case. Collective.

    Args:
        case: A TOML file, or its content as nested dictionaries.
        comm: The communicator.
        settings: Overrides such as ``"coarse.blocks=[8, 8]"``.

    Returns:
        An ``EllipticCase`` or a ``TwoPhaseCase``.
    """
    folder = Path() if isinstance(case, Mapping) else Path(case).parent
    data = dict(case) if isinstance(case, Mapping) else read_toml(Path(case), comm)
    for setting in settings:
        key, _, text = setting.partition("=")
        try:
            value = tomllib.loads(f"v = {text}")["v"]
        except tomllib.TOMLDecodeError:
            value = text
        *tables, last = key.strip().split(".")
        table = data
        for name in tables:
            table[name] = table = dict(table.get(name, {}))
        table[last] = value
    if data.get("problem") == "two-phase":
        from hpc_mcgms.case.twophase import TwoPhaseCase

        return validate(TwoPhaseCase, data, folder)
    from hpc_mcgms.case.elliptic import EllipticCase

    return validate(EllipticCase, data, folder)


def read_toml(path: Path, comm: MPI.Comm) -> dict[str, Any]:
    """The content of a TOML file, which rank 0 reads. Collective."""

    def read() -> dict[str, Any]:
        try:
            return tomllib.loads(path.read_text())
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {path}: {error}.") from error

    return on_root(comm, read)


def validate(model: type[Model], data: Any, folder: Path = Path()) -> Model:
    """Check data against a section's schema, with paths relative to ``folder``."""
    try:
        return model.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}.") from None
