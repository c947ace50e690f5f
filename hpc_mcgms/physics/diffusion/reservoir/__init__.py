"""Upscaling on reservoir grids.

| Module | Job |
|---|---|
| ``mimetic`` | Mimetic finite differences on polyhedra |
| ``permeameter`` | The flows through samples of any shape, and their tensors |
| ``upscaling`` | The whole grid and its blocks, by both schemes |
| ``transmissibility`` | Those between blocks, from the flows through the whole grid |
| ``adjustment`` | Their least change that makes the coarse grid conduct as the fine one does |
| ``coarse_deck`` | The deck that has them, checked by solving it |
"""
