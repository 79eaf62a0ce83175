"""Prints what an agent with these extras needs: python requirements.py modbus,iec104"""

import re
import sys
import tomllib
from pathlib import Path

# The embedded broker, the live table, writing TOML, and the dashboard.
NOT_AN_AGENTS = {"iotcore", "rich", "tomli-w", "aiohttp", "prometheus-client"}

PROJECT = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]


def of_extras(names):
    for name in filter(None, names.split(",")):
        for requirement in PROJECT["optional-dependencies"][name]:
            more = re.fullmatch(r"edgebp\[(.*)]", requirement)
            yield from of_extras(more[1]) if more else [requirement]


if __name__ == "__main__":
    own = (r for r in PROJECT["dependencies"] if re.match(r"[\w-]+", r)[0] not in NOT_AN_AGENTS)
    print(*dict.fromkeys([*own, *of_extras(sys.argv[1])]), sep="\n")
