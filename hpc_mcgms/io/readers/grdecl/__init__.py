"""Eclipse grid and property files (GRDECL), read as OPM reads them; and EGRID, INIT and ROFF.

Arrays are ``[k, j, i]``, with k counted from the top.

| Module | Job |
|---|---|
| ``keywords`` | What each keyword is, and whether it bears on steady flow |
| ``syntax``, ``numbers`` | Files to ``statements``; an array's text to values |
| ``egrid``, ``roff`` | Binary files to statements |
| ``edits`` | Statements to the changes that they make in arrays |
| ``properties`` | Those changes applied in order, and the active cells |
| ``geometry`` | Cell sizes, depths and corners |
| ``units`` | Those of lengths, pore volumes and transmissibilities |
| ``deck`` | All of these for one file |
"""

from hpc_mcgms.io.readers.grdecl.deck import Deck

__all__ = ["Deck"]
