"""The importer of CGMES 2.4 and 3.0."""
