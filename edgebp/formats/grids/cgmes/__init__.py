"""The importer of CGMES 2.4 and 3.0."""

from edgebp.formats.grids.cgmes.network import read_cgmes

__all__ = ["read_cgmes"]
