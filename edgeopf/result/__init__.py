"""A solve's result: its records, how it is put together, and how it starts another solve."""

from edgeopf.result.assembly import assemble
from edgeopf.result.records import Result

__all__ = ["Result", "assemble"]
