"""Whether a summary, a checkpoint or a stored fine run belongs to a case, for both problems.

A case is its settings and its contents. Contents are hashes of what was loaded, by global id, so
the path and format of a file, the files that it includes and the number of ranks do not matter.
Settings are the other keys. A key that a record lacks had its default, or did not exist yet.
"""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from pydantic import BaseModel

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import ArrayKeys, CellValues, MeshSection
from hpc_mcgms.io.media.load import load_cell_values
from hpc_mcgms.io.results import digests
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import log, on_root, quietly

Keys = Mapping[str, Any]
"""Tables of a case, each with ``True`` for all of its keys or with a set of them."""

_FREE = {"checkpoint_seconds"}
"""Keys on which no result depends."""

_STORED_WHOLE = {"fluids", "boundary"}
"""A stored state has these tables in full, and of the others the keys that are not the default."""


@dataclass
class Inputs:
    """All that a run's results depend on.

    Attributes:
        case: The case.
        mesh_hash: The fingerprint of the mesh that it is solved on.
        contents: A hash of each input that is loaded, by its name in messages.
        from_files: Whether the settings alone leave any of the contents open.
    """

    case: Any
    mesh_hash: str
    contents: dict[str, str]
    from_files: bool = True

    def __post_init__(self) -> None:
        # It decides which box is measured, although it leaves the same cells.
        if self.case.mesh.outside is not None:
            self.contents["mesh.outside"] = digests.of_facts(self.case.mesh.outside)

    def record(self, keys: Keys) -> dict[str, Any]:
        """What a stored state keeps for ``require_same``, if these keys must stay as they are."""
        settings: dict[str, Any] = {"mesh": self.mesh_hash}
        settings |= self.case.model_dump(mode="json", include=_STORED_WHOLE, exclude_none=True)
        rest = {table: keys[table] for table in keys.keys() - _STORED_WHOLE}
        chosen = self.case.model_dump(mode="json", include=rest, exclude_defaults=True)
        for name, table in chosen.items():
            settings |= {f"{name}.{key}": value for key, value in table.items()}
        if "run" in keys:
            settings["use of run.fine_run"] = self.case.run.fine_run is not None
        return {"settings": settings, "contents": self.contents}


def mesh_inputs(case: Any, mesh: Mesh) -> Inputs:
    """A case with only its mesh, and the places of its boundary conditions. Collective."""
    facets = mesh.conditions(case.boundary)
    places = {name: _of_members(mesh, bits) for name, bits in facets.items()}
    mesh_hash = mesh.fingerprint()
    contents = {
        "mesh": digests.of_facts(mesh_hash, (mesh.bounds + 0.0).tolist()),
        "set of boundaries": digests.of_facts(sorted(places.items())),
    }
    if case.mesh.depth is not None:
        contents["mesh.depth"] = digests.of_facts(case.mesh.depth)
    return Inputs(case, mesh_hash, contents)


def inputs_of(
    case: Any,
    mesh: Mesh,
    loaded: Mapping[str, np.ndarray],
    files: Mapping[str, Sequence[Path]],
    left_out: float,
) -> Inputs:
    """A case with all its contents. Collective.

    Args:
        case: The case.
        mesh: The mesh that it is solved on.
        loaded: The values by cell of some of its tables. The other tables are loaded here.
        files: By key, the files that are no values by cell, such as a basis.
        left_out: Any measure of the cells that were read but are not in ``mesh``.
    """
    inputs, comm = mesh_inputs(case, mesh), mesh.comm
    regions = sorted((group.label, _of_members(mesh, group.members)) for group in mesh.regions)
    inputs.contents["set of regions"] = digests.of_facts(regions)
    # Single precision hides the round-off of a sum over ranks.
    inputs.contents["set of sealed pores"] = digests.of_facts(float(np.float32(left_out)))
    tables = {name: table for name, table in case if isinstance(table, CellValues)}
    for name, table in tables.items():
        if table.file or table.array is not None or table.regions is not None:
            with quietly():  # The solver loads the same values, and warns of them then.
                values = loaded[name] if name in loaded else load_cell_values(table, mesh, name)
            inputs.contents[name] = digests.of_rows(comm, mesh.cell_ids, values)
    inputs.contents |= {key: digests.of_files(comm, paths) for key, paths in files.items()}
    arrays = [t for t in (case.mesh, *tables.values()) if t.file or t.array is not None]
    inputs.from_files = bool(arrays or files or mesh.regions or mesh.boundaries)
    return inputs


def finished(comm: MPI.Comm, folder: Path, inputs: Inputs) -> dict[str, Any] | None:
    """The folder's summary, if this very case has ended there. Collective.

    If the folder has a checkpoint of this problem, that decides whether a changed case may go on.

    Raises:
        InputError: Another case has ended there.
    """

    def look() -> dict[str, Any] | None:
        summary = read_summary(folder)
        if summary is None:
            return None
        other = summary_difference(summary, inputs)
        if other is None and ("contents" in summary or not inputs.from_files):
            return summary
        if other != "problem" and (folder / "checkpoint.h5").is_file():
            return None
        if other is None:
            log.info("%s does not record what the input files held. Solving again.", folder)
            return None
        raise InputError(
            f"{folder} holds the finished run of another case, with another {other}, and no "
            "checkpoint. Choose another folder with -o, or replace its results with --overwrite "
            "in place of --resume."
        )

    return on_root(comm, look)


def require_same(
    record: Mapping[str, Any], inputs: Inputs, keys: Keys, what: str, remedy: str
) -> None:
    """Refuse a stored state, called ``what``, whose ``Inputs.record`` is of another case."""
    settings = _nested(record.get("settings", {}))
    if settings.get("mesh") != inputs.mesh_hash:
        mode = {"run": {"mode"}} if "run" in keys else {}
        other: str | None = next(_differences(settings, inputs.case, mode, by_name=False), "mesh")
    else:
        other = next(_differences(settings, inputs.case, keys, by_name=False), None)
    if other := other or _other_content(record, inputs):
        raise InputError(f"{what} was made with another {other}. {remedy}")


def read_summary(folder: Path) -> dict[str, Any] | None:
    """The content of a folder's summary.json, if it can be read."""
    try:
        summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return summary if isinstance(summary, dict) else {}


def _of_members(mesh: Mesh, members: np.ndarray) -> str:
    """A hash of a mask of cells, or of facet bits. Collective."""
    return digests.of_rows(mesh.comm, mesh.cell_ids[members != 0], members[members != 0])


def summary_difference(summary: Mapping[str, Any], inputs: Inputs, verb: str = "run") -> str | None:
    """What differs between a case and a summary, or a record with the same keys."""
    if summary.get("problem") != inputs.case.problem:
        return "problem"
    if summary.get("verb", "run") != verb or "queries" in summary:
        return "verb"
    if summary.get("mesh_hash") != inputs.mesh_hash:
        return "mesh"
    keys = dict.fromkeys(type(inputs.case).model_fields, True)
    if "transport" in keys and inputs.case.transport.method is None:
        del keys["transport"]  # The summary names the one that was chosen.
    by_name = "contents" not in summary
    setting = next(_differences(summary.get("case", {}), inputs.case, keys, by_name=by_name), None)
    return setting or _other_content(summary, inputs)


def _other_content(record: Mapping[str, Any], inputs: Inputs) -> str | None:
    """The name of an input whose content differs, if the record has contents."""
    old, new = record.get("contents", inputs.contents), inputs.contents
    return next((name for name in new | old if old.get(name) != new.get(name)), None)


def _nested(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as tables, whether they were stored so or under dotted keys."""
    tables = {key: value for key, value in settings.items() if "." not in key}
    for dotted in settings.keys() - tables.keys():
        table, _, key = dotted.partition(".")
        tables[table] = tables.get(table, {}) | {key: settings[dotted]}
    return tables


def _differences(
    stored: Mapping[str, Any],
    section: BaseModel,
    keys: Keys | Collection[str] | bool = True,
    prefix: str = "",
    *,
    by_name: bool,
) -> Iterator[str]:
    """Each setting of a section that is not as stored, with both of its values.

    Args:
        stored: The section as it was, in JSON's types.
        section: The section as it is.
        keys: The keys to compare, or ``True`` for all.
        prefix: The section's place in the case.
        by_name: With no contents to compare, compare the files' names and how they are read.
    """
    now = section.model_dump(mode="json")
    for name, field in type(section).model_fields.items():
        if name not in now or name in _FREE or not (isinstance(keys, bool) or name in keys):
            continue
        value, old, key = getattr(section, name), stored.get(name), prefix + name
        if name not in stored and value == field.get_default(call_default_factory=True):
            continue
        if not by_name and _locates_content(section, name, value):
            continue
        if (pairs := _subsections(old, value)) is not None:
            inner = keys[name] if isinstance(keys, Mapping) else True
            for place, (was, part) in pairs.items():
                yield from _differences(was, part, inner, f"{key}{place}.", by_name=by_name)
        elif _without_folders(old, value) != _without_folders(now[name], value):
            yield f"{key} ({'the default' if old is None else old}, not {now[name]})"


def _locates_content(section: BaseModel, name: str, value: Any) -> bool:
    """Whether a key only says where content is, or how to read it."""
    reads_array = isinstance(section, ArrayKeys) and name in ArrayKeys.model_fields
    return reads_array or isinstance(value, MeshSection | Path)


def _subsections(old: Any, value: Any) -> dict[str, tuple[Mapping[str, Any], BaseModel]] | None:
    """The stored and the present form of each section in a value, if they can be paired."""
    if isinstance(value, BaseModel):
        return {"": (old if isinstance(old, Mapping) else {}, value)}
    if isinstance(value, dict) and isinstance(old, dict) and value.keys() == old.keys():
        pairs = {f".{name}": (old[name], part) for name, part in value.items()}
    elif isinstance(value, list) and isinstance(old, list) and len(value) == len(old):
        pairs = {f"[{i}]": pair for i, pair in enumerate(zip(old, value, strict=True))}
    else:
        return None
    return pairs if all(isinstance(part, BaseModel) for _, part in pairs.values()) else None


def _without_folders(stored: Any, like: Any) -> Any:
    """A stored value, with only the names of its files where ``like`` has paths."""
    if isinstance(like, list) and like and isinstance(stored, list):
        return [_without_folders(entry, like[0]) for entry in stored]
    return Path(stored).name if isinstance(like, Path) and isinstance(stored, str) else stored
