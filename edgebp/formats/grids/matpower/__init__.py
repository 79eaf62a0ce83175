"""MATPOWER case files.

A case file is a MATLAB program, and many convert their own units in statements after the tables.
Picking out the tables would misread those without a sign, and running the file would trust it.
So this package interprets a small subset of the language, and refuses everything else.
`writer` writes a solved grid as such a file.
"""

from edgebp.formats.grids.matpower.case import parse_case

__all__ = ["parse_case"]
