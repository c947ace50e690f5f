"""Multicontinuum Stokes flow: condensed blocks, velocity bases and the coarse system."""

from hpc_mcgms.twophase.multiscale.flow import CoarseFlow, MultiscaleFlow

__all__ = ["CoarseFlow", "MultiscaleFlow"]
