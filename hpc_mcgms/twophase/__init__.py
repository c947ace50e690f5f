"""Two-phase Stokes flow in pores: the fine model, its multiscale model, and their drivers."""
