"""The importer of PSS/E RAW, revisions 30 to 35, and of RAWX."""
