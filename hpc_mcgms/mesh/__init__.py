"""Distributed meshes, coarse blocks and their ownership."""
