"""A deck's units. Lengths stay as they are written, and permeabilities in millidarcy."""

from typing import NamedTuple

from hpc_mcgms.io.readers.grdecl.statements import Statement

_METRES = {"METRES": 1.0, "FEET": 0.3048, "CM": 0.01}
_SYMBOLS = {"METRES": "m", "FEET": "ft", "CM": "cm"}

_BAR, _ATMOSPHERE, _PSI = 1e5, 101325.0, 6894.757293168
_DAY, _HOUR = 86400.0, 3600.0
_BARREL = 0.158987294928
_CENTIPOISE = 1e-3
_MILLIDARCY = 1e-10 / _ATMOSPHERE

_SYSTEMS = {
    "METRIC": ("METRES", 1.0, _DAY, _BAR),
    "FIELD": ("FEET", _BARREL, _DAY, _PSI),
    "LAB": ("CM", 1e-6, _HOUR, _ATMOSPHERE),
    "PVT-M": ("METRES", 1.0, _DAY, _ATMOSPHERE),
}
"""The unit of length; and those of reservoir volume, time and pressure in SI."""


class Units(NamedTuple):
    """The units of a deck, in terms of the one in which its grid is written.

    Attributes:
        name: The grid's unit, as GRIDUNIT spells it.
        system: METRIC, FIELD, LAB or PVT-M.
        is_stated: Whether the deck names its units. If not, they are those of the deck that
            includes it, and are taken as METRIC.
        length: The unit of other lengths.
        pore_volume: That of pore volumes.
        darcy: The transmissibility of one millidarcy times the grid's unit.
    """

    name: str
    system: str
    is_stated: bool
    length: float
    pore_volume: float
    darcy: float

    @property
    def symbol(self) -> str:
        """The grid's unit, for messages."""
        return _SYMBOLS[self.name] if self.is_stated else "the file's unit"


def read_units(statements: list[Statement]) -> Units:
    """By METRIC, FIELD, LAB or PVT-M, and by GRIDUNIT. A whole deck is METRIC by default."""
    grid_units = [
        s.choice((*s.records[0], None)[0], *_METRES) for s in statements if s.keyword == "GRIDUNIT"
    ]
    # In SUMMARY and SCHEDULE, FIELD is a group of wells.
    systems = [
        s.keyword for s in statements if s.keyword in _SYSTEMS and s.section in ("RUNSPEC", "GRID")
    ]
    is_whole = any(s.keyword == "RUNSPEC" for s in statements)
    if grid_units and not systems and not is_whole:
        systems = [next(name for name, units in _SYSTEMS.items() if units[0] == grid_units[-1])]
    system = systems[-1] if systems else "METRIC"
    length, volume, time, pressure = _SYSTEMS[system]
    name = grid_units[-1] if grid_units else length
    metres = _METRES[name]
    darcy = _MILLIDARCY * metres * time * pressure / (_CENTIPOISE * volume)
    is_stated = bool(systems) or is_whole
    return Units(name, system, is_stated, _METRES[length] / metres, volume / metres**3, darcy)
