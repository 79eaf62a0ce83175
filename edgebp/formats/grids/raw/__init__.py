"""The importer of PSS/E RAW, revisions 30 to 35, and of RAWX."""

from edgebp.formats.grids.raw.network import read_raw

__all__ = ["read_raw"]
