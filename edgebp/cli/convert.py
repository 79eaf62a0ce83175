"""`edgebp convert`: any grid as edgebp's own file, which needs no importer."""

import argparse
import logging
from dataclasses import replace
from pathlib import Path

from edgebp.cli.options import check_not_an_input
from edgebp.errors import InputError
from edgebp.formats.grids.convert import read_earlier, succeed
from edgebp.formats.grids.load import load
from edgebp.formats.grids.native import VERSIONS, write_grid_file
from edgebp.formats.outputs import check_writable
from edgebp.grid.numbering import shares_a_bus

log = logging.getLogger("edgebp")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("grid", metavar="GRID", help="a built-in name, such as ieee14, or a file")
    add(
        "-o",
        "--output",
        metavar="FILE.json",
        type=Path,
        required=True,
        help="if it exists, the buses that remain keep their numbers",
    )
    add("--couplers", action="store_true", help="keep closed bus couplers, so that they can open")
    add(
        "--file-version",
        type=int,
        choices=VERSIONS,
        help="1 is for earlier releases, and leaves out what only --model-error uses",
    )
    add = parser.add_mutually_exclusive_group().add_argument
    add("--against", metavar="OLD.json", type=Path, help="keep the numbers of this file instead")
    add("--renumber", action="store_true", help="keep no numbers")


def run(args: argparse.Namespace) -> int:
    output: Path = args.output
    if output.suffix.lower() != ".json":
        raise InputError(f"{output}: the name of a grid file must end in .json")
    check_not_an_input(str(output), args.grid)
    check_writable(output)
    earlier, against = None, args.against or output
    if output.is_file() and output.stat().st_size:
        try:
            earlier = read_earlier(output)
        except InputError as error:
            raise InputError(f"{error}\n{output}: remove it, or choose another name") from None
    if args.against:
        earlier = read_earlier(args.against)
    file, _ = load(args.grid, couplers=args.couplers)
    if earlier and not args.renumber:
        file = succeed(earlier, file, str(against))
        if shares_a_bus(file.grid, earlier.grid):  # a fleet's topics go by the name
            file = file._replace(grid=replace(file.grid, name=earlier.grid.name))
    if args.file_version == 1 < file.version:
        log.warning("%s leaves out the branches' `transformer` and `uncertainty`", output)
        file = file.as_version_1()
    write_grid_file(file, output)
    print(f"{output}: {len(file.grid.buses)} buses and {len(file.grid.branches)} branches")
    if file.version > 1 and not args.file_version:
        print("It has fields for --model-error: for an earlier release, add --file-version 1.")
    return 0
