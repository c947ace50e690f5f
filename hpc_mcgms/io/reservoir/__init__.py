"""A deck's cells and their connections, as OPM Flow makes them. Nothing here communicates.

Cells count i fastest, then j, then k from the top. The axes 0, 1 and 2 are i, j and k. A cell's
side ``2 * axis`` faces the lower index, and the side after it the higher one.

| Module | Job |
|---|---|
| ``hexahedra`` | Volumes, areas and two-point factors of cells |
| ``contacts`` | Which cells touch, along pillars and across pinch-outs |
| ``multipliers`` | MULTX and its kin, faults and regions |
| ``overrides`` | Transmissibilities that the deck gives itself |
| ``inactive`` | Corners for the cells whose own mean nothing |
| ``grid`` | All of these for one deck |
| ``outline`` | The sample that its active cells make |
| ``faces``, ``periodic`` | Its cells as polyhedra; which of them touch if the sample repeats |
| ``links``, ``cutting`` | Connections as rows that follow their cells; the same for cut cells |
| ``coarsening`` | The blocks as a grid of their own |
"""
