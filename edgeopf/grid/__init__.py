"""The network model: a case as its file states it, and the per-unit views that agents get."""

from edgeopf.grid.case import Case
from edgeopf.grid.feeder import Feeder
from edgeopf.grid.model import Grid, build

__all__ = ["Case", "Feeder", "Grid", "build"]
