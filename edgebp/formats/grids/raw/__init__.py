"""PSS/E RAW, revisions 30 to 35, and RAWX."""

from edgebp.formats.grids.raw.network import read_raw

__all__ = ["read_raw"]
