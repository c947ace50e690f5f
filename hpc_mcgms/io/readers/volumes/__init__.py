"""Voxels that a text header or a file's name describes: what all such formats share."""
