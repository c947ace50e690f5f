"""What each keyword is, and whether it bears on steady flow.

In the sections that describe the grid, a keyword that is in none of these sets is warned of.
"""

import re


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


NAME_LENGTH = 8
"""Simulators read no further in a keyword. An array of the user's own keeps its whole name."""

SECTIONS = _words("RUNSPEC GRID EDIT PROPS REGIONS SOLUTION SUMMARY SCHEDULE")

GRID_SECTIONS = ("GRID", "EDIT")
"""The active cells are settled at the end of these."""

RUN_SECTIONS = ("SUMMARY", "SCHEDULE")
"""These describe a simulation, and change no array of the initial state."""

PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
ALIASES = {"PERMR": "PERMX", "PERMTHT": "PERMY"}
STEPS = ("DX", "DY", "DZ")
REGION_SETS = {"F": "FLUXNUM", "M": "MULTNUM", "O": "OPERNUM"}
INTEGERS = frozenset({"ACTNUM", *REGION_SETS.values()})

FROM_TOP_LAYER = frozenset({*PERMEABILITIES, "PORO"})
"""Cells that these arrays leave unset take the value in the top layer."""

ZERO_BY_DEFAULT = frozenset({"PERMY", "PERMZ", "PORO", *STEPS})
"""A defaulted value of these arrays is 0 in a cell that has none yet."""

MULTIPLIERS = _words("MULTPV MULTX MULTY MULTZ MULTX- MULTY- MULTZ-")
"""Their values in EDIT multiply those in GRID."""

END_MULTIPLIERS = ("ENDX-", "ENDX", "ENDY-", "ENDY", "ENDZ-", "ENDZ")
"""Our own: by side, what a cell conducts to a permeameter's end, as a multiple of its half."""

SIDE_MULTIPLIERS = ("SIDEX-", "SIDEX", "SIDEY-", "SIDEY", "SIDEZ-", "SIDEZ")
"""The same for a run's conditions on the grid's sides, which in a ragged grid are not its ends."""

ONE_AT_FIRST = MULTIPLIERS | {"ACTNUM", "NTG", "MULTNUM", *END_MULTIPLIERS, *SIDE_MULTIPLIERS}

GRID_ARRAYS = FROM_TOP_LAYER | {"ACTNUM", "NTG", "MULTNUM", "FLUXNUM"}
"""A simulator reads their values only in GRID."""

SCALAR_OPERATIONS = _words("EQUALS ADD MULTIPLY MINVALUE MAXVALUE")
BOX_OPERATIONS = SCALAR_OPERATIONS | {"COPY", "OPERATE", "COPYBOX"}
REGION_OPERATIONS = _words("EQUALREG ADDREG MULTIREG COPYREG OPERATER")
OPERATIONS = BOX_OPERATIONS | REGION_OPERATIONS

LISTS = OPERATIONS | _words(
    """
    PATHS MULTREGP MULTREGT MULTREGD MULTREGH FAULTS MULTFLT THPRESFT NNC EDITNNC EDITNNCR
    """
)
"""Keywords whose records are followed by an empty one."""

ONE_RECORD = _words(
    """
    INCLUDE SPECGRID DIMENS BOX GRIDOPTS GRIDUNIT MAPUNITS GDORIENT FILEUNIT MAPAXES
    PINCH MINPV MINPORV GDFILE IMPORT SAMPLE
    RPTGRID RPTGRIDL RPTINIT RPTISOL RPTPROPS RPTREGS RPTSOL RPTRST RPTSCHED
    """
)
"""Keywords with one record, which is needed or may hold the names of other keywords."""

GEOMETRY = _words("DX DY DZ DXV DYV DZV TOPS DEPTHZ COORD ZCORN")

NO_BOX = _words("RADIAL SPIDER INRAD OUTRAD DR DRV DTHETA DTHETAV PEBI ADDZCORN EQLZCORN")
"""With any of these, the grid is not the box that its steps or corners suggest."""

REFUSED = {
    **dict.fromkeys(
        _words("PETGRID CARFIN RADFIN RADFIN4 REFINE EXTFIN"),
        "Export one grid with its properties, as GRDECL, EGRID or ROFF.",
    ),
    **dict.fromkeys(
        _words("DUALPORO DUALPERM"),
        "Its matrix and its fractures would be taken for layers of one rock. Measure them apart: "
        "remove the keyword, and set ACTNUM to 0 in the upper half of the layers for the "
        "fractures, or in the lower half for the matrix.",
    ),
}
"""Keywords whose cells would pass for those of one plain grid, each with its remedy."""

PLACING = ("MAPUNITS", "MAPAXES", "GRIDUNIT", "GDORIENT")
"""They put a grid on the map."""

WELLS = _words("WELSPECS COMPDAT")

UNDEFINED = (-999.0, -999.25, -9999.0, -99999.0, 9999900.0)
"""What RMS, Petrel and their kin write for a cell with no value."""

UNDEFINED_FROM = 1e20
"""So is any value of this size, such as 1e30 and 1e33."""

OWN_MARK = "--mcgms "
"""Starts a line of our coarse decks that we read, and that a simulator takes as a comment."""

OWN_HEADING = "-- Effective permeability by hpc_mcgms"
"""Starts all our coarse decks. It is read as the keyword UPSCALED."""

PLANAR = f"{OWN_MARK}planar"
"""The line by which we know our blocks of a 2D medium."""

NEIGHBOURS = "TRANX, TRANY and TRANZ"
NON_NEIGHBOURS = "TRANNNC"
"""The statements of an INIT file that list two cells and their transmissibility in each row."""

TRANSMISSIBILITIES = ("TRANX", "TRANY", "TRANZ")

OF_CONNECTIONS = (MULTIPLIERS - {"MULTPV"}).union(
    TRANSMISSIBILITIES,
    END_MULTIPLIERS,
    SIDE_MULTIPLIERS,
    {NEIGHBOURS, NON_NEIGHBOURS},
    _words("MULTFLT MULTREGT NNC EDITNNC EDITNNCR PINCH PINCHOUT"),
)
"""They change how cells are connected."""

OF_THE_GRID = OF_CONNECTIONS | _words("NTG MINPV MINPVV MINPORV")
"""They are applied to a deck's own grid, and warned of if it is treated as a plain box."""

NOT_APPLIED = _words(
    """
    DZNET MULTR MULTR- MULTTHT MULTTHT- TRANR TRANTHT OLDTRAN OLDTRANR PINCHREG PINCHXY COARSEN
    AUTOREF PERMXY PERMYZ PERMZX PERMYX PERMZY PERMXZ PERMXX PERMYY PERMZZ
    AQUNUM AQUCON PYINPUT
    """
)
"""They change the flow in a simulator, and are warned of."""

HARMLESS = _words(
    """
    ECHO NOECHO INIT GRIDFILE NOGGF NEWTRAN NONNC COORDSYS NUMRES
    METRIC FIELD LAB PVT-M OIL WATER GAS MESSAGES MESSAGE NOWARN WARN DEBUG EXTRAPMS COLUMNS
    FORMFEED DEPTH RHO ROCKFRAC JFUNC JFUNCR PERMJFUN TEMPI THCONR THCONSF THCROCK THCOIL THCGAS
    THCWATER HEATCR HEATCRT DISPERC BCCON AQUANCON AQUCT AQUFETP SWATINIT SWAT SGAS SOIL PRESSURE
    SWL SWCR SWU SGL SGCR SGU SOWCR SOGCR PCW PCG BIOTCOEF PRATIO YMODULE POELCOEF THELCOEF
    THERMEXR SMODULUS LAME CSTRESS FRAC
    """
)
"""They steer output, or describe something other than steady flow of one phase."""

_STRUCTURE = _words("TITLE END ENDINC ENDBOX PORV PLANAR UPSCALED")
_KNOWN = frozenset().union(
    SECTIONS, ALIASES, ONE_AT_FIRST, GRID_ARRAYS, LISTS, ONE_RECORD, GEOMETRY, NO_BOX, REFUSED
)
_KNOWN |= OF_THE_GRID | NOT_APPLIED | HARMLESS | _STRUCTURE
_LABELS = re.compile(r"[A-Z]{2,5}NUM[XYZ]?|FIP\w+|WORK\d+")


def is_known(keyword: str) -> bool:
    """Whether its effect is known. Region numbers and work arrays have none of their own."""
    return keyword in _KNOWN or bool(_LABELS.fullmatch(keyword))


def section_of(name: str) -> str:
    """Where an array of a binary file counts as listed. Those of REGIONS bear on nothing."""
    return "GRID" if name in GRID_ARRAYS | MULTIPLIERS else "REGIONS"


def canonical(word: str) -> str:
    """A keyword or an array's name, without padding, surplus letters or alias."""
    name = word.strip().upper()
    if name[:NAME_LENGTH] in LISTS | ONE_RECORD | OF_THE_GRID | NOT_APPLIED:
        name = name[:NAME_LENGTH]
    return ALIASES.get(name, name)
