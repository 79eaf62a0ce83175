"""The fields of each kind of record, in each revision, as far as the last that is used."""

from __future__ import annotations

from functools import cache

from edgebp.formats.grids.raw.records import Record, headings

_RATES = " ".join(f"RATE{n}" for n in range(1, 13))
_BLOCKS = " ".join(f"N{n} B{n}" for n in range(1, 9))
_BLOCKS_WITH_STATUS = " ".join(f"S{n} N{n} B{n}" for n in range(1, 9))
_MACHINE = "MBASE ZR ZX RT XT GTAP STAT"
_OWNERS = "O1 F1 O2 F2 O3 F3 O4 F4"

# These stand between the fields that are used. They are neither checked nor converted.
SKIPPED = {"RMPCT", "PT", "PB", "BASLOD", *_OWNERS.split()}

# By the first revision that has each layout.
_LAYOUTS = {
    "BUS": {
        30: "I NAME BASKV IDE GL BL AREA ZONE VM VA",
        31: "I NAME BASKV IDE AREA ZONE OWNER VM VA",
        33: "I NAME BASKV IDE AREA ZONE OWNER VM VA NVHI NVLO",
    },
    "LOAD": {
        30: "I ID STATUS AREA ZONE PL QL IP IQ YP YQ",
        34: "I ID STATUS AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT DGENP DGENQ DGENM",
    },
    "FIXED SHUNT": {30: "I ID STATUS GL BL"},
    "GENERATOR": {
        30: f"I ID PG QG QT QB VS IREG {_MACHINE}",
        32: f"I ID PG QG QT QB VS IREG {_MACHINE} RMPCT PT PB {_OWNERS} WMOD",
        35: f"I ID PG QG QT QB VS IREG NREG {_MACHINE} RMPCT PT PB BASLOD {_OWNERS} WMOD",
    },
    "BRANCH": {
        30: "I J CKT R X B RATE1 RATE2 RATE3 GI BI GJ BJ STAT",
        34: f"I J CKT R X B NAME {_RATES} GI BI GJ BJ STAT",
    },
    "SYSTEM SWITCHING DEVICE": {30: f"I J CKT X {_RATES} STAT NSTAT MET STYPE NAME"},
    "TRANSFORMER": {
        30: "I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT",
        34: f"I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT {_OWNERS} VECGRP ZCOD",
    },
    "IMPEDANCES": {30: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR"},
    "WINDING": {
        30: "WINDV NOMV ANG RATE1 RATE2 RATE3 COD CONT RMA RMI VMA VMI NTP TAB",
        34: f"WINDV NOMV ANG {_RATES} COD CONT RMA RMI VMA VMI NTP TAB",
        35: f"WINDV NOMV ANG {_RATES} COD CONT NODE RMA RMI VMA VMI NTP TAB",
    },
    "SWITCHED SHUNT": {
        30: f"I MODSW VSWHI VSWLO SWREM RMPCT RMIDNT BINIT {_BLOCKS}",
        32: f"I MODSW ADJM STAT VSWHI VSWLO SWREM RMPCT RMIDNT BINIT {_BLOCKS}",
        35: f"I ID MODSW ADJM STAT VSWHI VSWLO SWREG NREG RMPCT RMIDNT BINIT {_BLOCKS_WITH_STATUS}",
    },
    "NODE": {30: "NI NAME I STATUS VM VA"},
    "SUBSTATION SWITCHING DEVICE": {30: "NI NJ CKT NAME TYPE STATUS NSTAT X RATE1 RATE2 RATE3"},
}


@cache
def columns(kind: str, revision: int) -> dict[str, int]:
    layouts = _LAYOUTS[kind]
    return headings(layouts[max(first for first in layouts if first <= revision)])


def laid_out(record: Record, kind: str, revision: int) -> Record:
    """Name a record's fields, by another revision if it shows one, as some exporters' do."""
    given = record.given
    if kind == "BRANCH" and revision >= 34 and len(record.fields) < 24:
        revision = 33 if given(6)[:1].isdigit() else revision  # a rating, where NAME would be
    elif kind == "WINDING" and revision == 34:
        with_node = given(17) == "0" or (given(17).isdigit() and not given(21).isdigit())
        revision = 35 if with_node else 34
    elif kind == "SWITCHED SHUNT" and revision < 32 and given(8).startswith(("'", '"')):
        revision = 32  # by the place of RMIDNT
    return record.under(columns(kind, revision))
