"""The verbs of the command, and the arguments that they share. Only rank 0's prints are shown."""

import argparse
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.examples import write_example
from hpc_mcgms.io.case import load_case
from hpc_mcgms.io.readers.registry import has_deck_suffix, has_known_suffix
from hpc_mcgms.io.results.folder import Result
from hpc_mcgms.io.results.lock import claim
from hpc_mcgms.parallel import on_root

_SCAN_FLAGS = {
    "pore": (
        "VALUE",
        "the value or colour of a scan's pores, or several, as in 0 or 0,128 or black",
    ),
    "pixel_size": ("LENGTH", "a voxel's edge, or one for each axis: metres, or as in 5.3um"),
    "threshold": ("LEVEL", "the grey level that segments a scan, or 'auto'"),
    "cells": ("NX,NY,NZ", "the shape of a raw scan"),
    "order": ("AXES", "the file's axes, slowest first: zyx by default, xyz if z runs fastest"),
    "crop": ("RANGES", "the voxels to keep along x, y, z, as in 0:100,0:100,50:150 or z=50:150"),
    "outside": ("VALUE", "the value or colour around a core, or the grey level where the air ends"),
}
"""Keys of the ``mesh`` table that have a flag, with its argument and its help."""


def add_case_arguments(parser: argparse.ArgumentParser, *, scans: bool = False) -> None:
    """``CASE.toml`` or ``--example NAME``, and ``--set``; perhaps a scan in place of the case."""
    source = parser.add_mutually_exclusive_group(required=True)
    what = "the case file" + ", a reservoir deck, or a scan or mesh of pores" * scans
    source.add_argument(
        "case", nargs="?", type=Path, metavar="CASE.toml" + "|SCAN" * scans, help=what
    )
    for key, (metavar, meaning) in _SCAN_FLAGS.items() if scans else ():
        flags = dict.fromkeys([f"--{key.replace('_', '-')}", f"--{key}"])
        parser.add_argument(*flags, metavar=metavar, help=meaning)
    source.add_argument("--example", metavar="NAME", help="an example; 'mcgms example' lists them")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        dest="settings",
        metavar="KEY=VALUE",
        help="override a key of the case, such as 'coarse.blocks=[8,8]'; may be repeated",
    )
    parser.epilog = "PETSc options, such as -coarse_ksp_monitor, may follow."


def add_output_arguments(parser: argparse.ArgumentParser, default: str = "") -> None:
    """``-o OUT``, which is required unless it has a default, and ``--overwrite``."""
    meaning = "the folder for results" + f"; by default {default}" * bool(default)
    parser.add_argument(
        "-o", "--output", type=Path, required=not default, metavar="OUT", help=meaning
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the results in OUT")


def read_case(path: Path, arguments: argparse.Namespace, comm: MPI.Comm) -> Any:
    """A case file with the command's settings, or the case of a scan or a deck. Collective."""
    settings = []
    for key in _SCAN_FLAGS:
        if (text := getattr(arguments, key, None)) is not None:
            settings.append(f"mesh.{key}={_as_toml(key, text)}")
    may_be_scan = hasattr(arguments, "pore") and path.suffix.lower() != ".toml"
    is_scan = may_be_scan and (settings or has_known_suffix(path))
    case = {"problem": "stokes", "mesh": {"file": path}} if is_scan else path
    if may_be_scan and not settings and has_deck_suffix(path):
        case = {"problem": "elliptic", "mesh": {"file": path}}
    return load_case(case, comm, [*settings, *arguments.settings])


def _as_toml(key: str, text: str) -> str:
    """The argument of a scan's flag, as the value of its key."""
    if key in ("crop", "order"):
        return text if text.startswith(("[[", "{")) else json.dumps(text)
    words = re.split(r"[,x]" if key == "cells" else ",", text.strip("[] "))
    if key == "pixel_size" and len(words) == 2 and words[0].strip().isdigit():
        raise InputError(
            f"--pixel-size {text} may be one length or two. Write a decimal point, or a unit "
            "after each length."
        )
    values = [int(w) if w.strip().isdigit() else w.strip("\"' ") for w in words]
    return json.dumps(values if values[1:] else values[0], ensure_ascii=False)


@contextmanager
def case_of(arguments: argparse.Namespace, comm: MPI.Comm) -> Iterator[Any]:
    """The case that ``add_case_arguments`` names. Collective.

    An example's files go to ``OUT/example``, where every rank can read them, so OUT is claimed.
    """
    if arguments.example is None:
        yield read_case(arguments.case, arguments, comm)
        return
    folder = arguments.output / "example"
    reuse = arguments.overwrite or getattr(arguments, "resume", False)
    with claim(comm, arguments.output, reuse=reuse):
        path = on_root(comm, lambda: write_example(arguments.example, folder, overwrite=True))
        yield read_case(path, arguments, comm)


def show(result: Result) -> None:
    """Print a result's table."""
    rows = result.table + ([("results", str(result.output))] if result.output else [])
    width = max((len(label) for label, _ in rows), default=0)
    print("\n".join(f"{label:<{width}}  {text}" for label, text in rows))
