"""Read a case, apply overrides, and explain what is wrong with it."""

import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from mpi4py import MPI
from pydantic import BaseModel, ValidationError

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.dimension import keys_in_3d
from hpc_mcgms.io.readers import limits
from hpc_mcgms.io.readers.text import read_text
from hpc_mcgms.parallel import on_root

Model = TypeVar("Model", bound=BaseModel)

_CASES = {
    "elliptic": ("elliptic", "EllipticCase"),
    "stokes": ("stokes", "StokesCase"),
    "two-phase": ("twophase", "TwoPhaseCase"),
}

_STRING_OR_COMMENT = r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#[^\n]*"""
_NUMBER = r"(?<![\w.])(?P<whole>\d*)(?P<point>\.?)(?P<part>\d*)(?:[dDeE](?P<power>[-+]?\d+))?"
_LOOSE = re.compile(
    rf"{_STRING_OR_COMMENT}|\b(?P<truth>True|False|TRUE|FALSE)\b|{_NUMBER}(?![\w.])"
)


def load_case(
    case: str | Path | Mapping[str, Any] | BaseModel, comm: MPI.Comm, settings: Iterable[str] = ()
) -> Any:
    """Read and validate a case. Collective.

    Args:
        case: A TOML file, its content as nested dictionaries, or a loaded case, which passes.
        comm: The communicator.
        settings: Overrides such as ``"coarse.blocks=[8, 8]"``.

    Returns:
        An ``EllipticCase``, a ``StokesCase`` or a ``TwoPhaseCase``.
    """
    if isinstance(case, BaseModel):
        if settings:
            raise InputError("Settings cannot change a loaded case. Give its file or its tables.")
        return case
    folder = Path() if isinstance(case, Mapping) else Path(case).parent
    data = dict(case) if isinstance(case, Mapping) else read_toml(Path(case), comm)
    for setting in settings:
        data = _override(data, setting)
    given = next((v for k, v in reversed(data.items()) if str(k).lower() == "problem"), None)
    if given is None and "fluids" in data:
        raise InputError(
            'The case has fluids but names no problem. Add problem = "two-phase" or "stokes".'
        )
    name = "elliptic" if given is None else str(given).strip().lower()
    if name not in _CASES:
        raise InputError(
            f'problem = {given!r} is not known. Use "elliptic", "stokes" or "two-phase".'
        )
    module, model = _CASES[name]
    loaded = validate(getattr(import_module(f"hpc_mcgms.io.case.{module}"), model), data, folder)
    loaded.mesh.keep_3d(keys_in_3d(loaded))
    return loaded


def read_toml(path: Path, comm: MPI.Comm) -> dict[str, Any]:
    """The content of a TOML file, which rank 0 reads. Collective."""

    def read() -> dict[str, Any]:
        text = read_text(path, limits.CASE_BYTES, names_matter=True)
        code = re.sub(_STRING_OR_COMMENT, lambda m: "" if m[0][0] == "#" else m[0], text)
        if "\ufffd" in code:
            number = code.partition("\ufffd")[0].count("\n") + 1
            raise InputError(f"{path}, line {number}: this is not UTF-8 text. Save it as UTF-8.")
        try:
            return _parse(text)
        except RecursionError:
            raise InputError(f"{path} nests its lists or tables too deeply.") from None
        except ValueError as error:
            found = re.search(r"at line (\d+)", str(error))
            line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
            shown = f" in `{line[:80]}`" if line else ""
            raise InputError(f"{path} is not valid TOML: {error}{shown}. {_hint(line)}") from None

    return on_root(comm, read)


def _parse(text: str) -> dict[str, Any]:
    """TOML; failing that, with 1., .5, 1D-3, True and no-break spaces put as TOML wants them."""

    def strict(match: re.Match[str]) -> str:
        if match["truth"]:
            return match["truth"].lower()
        if (match["whole"] or match["part"]) and (match["point"] or match["power"]):
            return f"{match['whole'] or 0}.{match['part'] or 0}e{match['power'] or 0}"
        return match[0]

    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        lines = (line.partition("=") for line in text.replace("\xa0", " ").split("\n"))
        return tomllib.loads("\n".join(k + eq + _LOOSE.sub(strict, v) for k, eq, v in lines))


def _hint(line: str) -> str:
    if "\\" in line:
        return "Write paths with forward slashes."
    if re.search("[“”‘’]", line):
        return 'Use straight quotes (").'
    if re.search(r"= *[-+]?\d+,\d", line):
        return "Write numbers with a decimal point and no thousands separator."
    return 'Write each key once, as key = value, with text in "quotes" and lists in [brackets].'


def _override(data: Mapping[str, Any], setting: str) -> dict[str, Any]:
    """A copy with one key set, or removed if nothing follows the equals sign."""
    key, equals, text = setting.partition("=")
    names = [name.strip("\"' ") for name in re.findall(r'"[^"]*"|[^.]+', key.strip())]
    if not equals or not names:
        raise InputError(f"--set {setting}: write KEY=VALUE, such as 'coarse.blocks=[8,8]'.")
    try:
        value = _parse(f"v = {text}")["v"]
    except (ValueError, RecursionError):
        value = text.strip()
    table = result = dict(data)
    for name in names[:-1]:
        inner = table.get(name, {})
        if not isinstance(inner, Mapping):
            raise InputError(f"--set {setting}: {name} is a value, and has no keys of its own.")
        table[name] = table = dict(inner)
    if text.strip():
        table[names[-1]] = value
    elif table.pop(names[-1], None) is None:
        raise InputError(f"--set {setting} would remove {key}, but the case does not set it.")
    return result


def validate(model: type[Model], data: Any, folder: Path = Path()) -> Model:
    """Check data against a section's schema, with paths relative to ``folder``."""
    try:
        return model.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and is the better explanation.
        errors = sorted(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        raise InputError(_explain(model, errors)) from None


def _explain(model: type[BaseModel], errors: list[Any]) -> str:
    key, section = _locate(model, errors[0]["loc"])
    if errors[0]["type"] == "extra_forbidden":
        return _unknown_key(model, section, key)
    if errors[0]["type"] == "missing":
        return f"{key} is missing. Add it to the case."
    # Each member of a union has its own complaint.
    causes = [e["msg"] for e in errors if _locate(model, e["loc"])[0] == key]
    cause = " or ".join(dict.fromkeys(causes)).replace("Value error, ", "")
    cause = cause.replace(" or Input should be", " or").replace("Input should", "it should")
    cause = re.sub(r"a valid dictionary( or instance of \w+)?", "a table of keys", cause)
    cause = re.sub(r", unable to parse string as an? \w+| after validation|valid ", "", cause)
    given = errors[0]["input"]
    shown = "" if isinstance(given, Mapping) else f" = {str(given)[:60]}"
    return f"{key or 'The case'}{shown}: {cause[0].lower()}{cause[1:].rstrip('.')}."


def _sections(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _sections(inner)


def _locate(model: type[BaseModel], loc: tuple[int | str, ...]) -> tuple[str, type[BaseModel]]:
    """The dotted key without pydantic's names for a union's members, and its section."""
    key, named, is_section, owner = "", False, True, model
    for part in loc:
        if isinstance(part, int):
            key += f"[{part}]"
        elif named:
            key, named = f"{key}.{part}", False
        elif is_section:
            key, owner = f"{key}.{part}", model
            kind = model.model_fields[part].annotation if part in model.model_fields else None
            named = any(get_origin(k) is dict for k in (kind, *get_args(kind)))
            inner = next(_sections(kind), None)
            model, is_section = inner or model, inner is not None
    return key.lstrip("."), owner


def _unknown_key(model: type[BaseModel], section: type[BaseModel], key: str) -> str:
    from difflib import get_close_matches

    table, dot, name = key.rpartition(".")
    near = [table + dot + k for k in get_close_matches(name.lower(), section.model_fields, 1, 0.7)]
    near += [
        f"{outer}{'.NAME' * (get_origin(field.annotation) is dict)}.{name}"
        for outer, field in model.model_fields.items()
        if any(name in inner.model_fields for inner in _sections(field.annotation))
    ]
    if table and name in model.model_fields:
        near.insert(0, f"{name}, above the first [table]")
    guess = f" Did you mean {near[0]}?" if near else ""
    known = ", ".join(section.model_fields)
    return f"Unknown key {key}.{guess} The keys{f' of {table}' * bool(table)} are: {known}."
