"""The fleet's earlier plans, which `provision` keeps beside a device's configuration:

earlier/plans.json             their fingerprints, the latest first
earlier/9b1e44c0/agent.toml    the configuration of that time, and the files that it names
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from edgebp.errors import InputError
from edgebp.protocol.plan import Plan

FOLDER = "earlier"
INDEX = f"{FOLDER}/plans.json"
VERSION = 1


class _Index(msgspec.Struct):
    version: Literal[1]
    plans: list[Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{8}\Z")]]


def earlier_files(config: Path) -> dict[str, Path]:
    """Return the configurations that preceded `config`, by fingerprint, or raise InputError."""
    index = config.parent / INDEX
    try:
        plans = msgspec.json.decode(index.read_bytes(), type=_Index).plans
    except FileNotFoundError:
        return {}
    except (OSError, msgspec.DecodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{index}: {cause}: copy the bundle again") from None
    return {plan: index.parent / plan / config.name for plan in plans}


def index_of(plans: list[str]) -> bytes:
    return json.dumps({"version": VERSION, "plans": plans}).encode()


def check_filed(plan: Plan, path: Path) -> None:
    if plan.fingerprint_hex != path.parent.name:
        raise InputError(f"{path}: it gives plan {plan.fingerprint_hex}, and not its folder's")
