"""Grid files. Each importer ends in `edgebp.grid.build`."""
