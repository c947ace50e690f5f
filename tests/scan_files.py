"""One small rock, and writers of the formats with a text header, from their specifications."""

import zlib
from itertools import groupby

import numpy as np

K = np.random.default_rng(22).integers(1, 200, (5, 4, 6))
"""Grey levels as [z, y, x]: 6 x 4 x 5 voxels."""

ROCK = (K % 3 > 0).astype(np.uint8)
"""0 is pore."""

BYTES = K.astype("u1").tobytes()


def mhd(data="k.raw", **keys):
    keys = {
        "ObjectType": "Image",
        "NDims": 3,
        "DimSize": "6 4 5",
        "ElementType": "MET_UCHAR",
    } | keys
    return "".join(
        f"{key} = {value}\n" for key, value in (keys | {"ElementDataFile": data}).items()
    )


def nrrd(**keys):
    keys = {"type": "uint8", "dimension": 3, "sizes": "6 4 5", "encoding": "raw"} | keys
    lines = "".join(f"{key.replace('_', ' ')}: {value}\n" for key, value in keys.items())
    return f"NRRD0005\n# sizes: 1 1 1\nspacings:=a note\n{lines}\n"


def run_lengths(content):
    """HxByteRLE, with runs and literal stretches of up to 127 bytes."""
    code, single = b"", b""
    for value, run in [*((value, len(list(run))) for value, run in groupby(content)), (0, 0)]:
        if run == 1:
            single += bytes([value])
            continue
        for part in (single[i : i + 127] for i in range(0, len(single), 127)):
            code += bytes([128 + len(part)]) + part
        single = b""
        code += b"".join(bytes([min(127, run - i), value]) for i in range(0, run, 127))
    return code


def amira(sections, form="BINARY-LITTLE-ENDIAN", parameters="", cells="6 4 5"):
    """Each section is (declaration, content, codec)."""
    head = f"# Avizo {form} 3.0\n\n\ndefine Lattice {cells}\n\nParameters {{\n{parameters}\n}}\n\n"
    body = b""
    for number, (declaration, content, codec) in enumerate(sections, 1):
        content = {"": bytes, "HxZip": zlib.compress, "HxByteRLE": run_lengths}[codec](content)
        head += f"Lattice {{ {declaration} }} @{number}" + f"({codec},{len(content)})" * bool(codec)
        head += "\n"
        body += b"@%d\n%b\n" % (number, content)
    return f"{head}\n# Data section follows\n".encode() + body
