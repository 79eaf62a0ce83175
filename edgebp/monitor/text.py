"""An estimate as plain text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from edgebp.formats.results import estimated_taps
from edgebp.measurement.kinds import Role
from edgebp.measurement.models import AC, DC
from edgebp.measurement.operating_point import OperatingPoint
from edgebp.protocol.wire.estimate import observable
from edgebp.protocol.wire.typed import printable

_AC_BRANCH_COLUMNS = {
    "flow (Mvar)": ("flow_mvar", "z.4f"),
    "std (Mvar)": ("std_mvar", ".2g"),
    "loss (MW)": ("loss_mw", "z.4f"),
}
_FILED_COLUMNS = {
    "voltage (kV)": ("voltage_kv", ".3f"),
    "current (A)": ("current_a", ".1f"),
    "loading (%)": ("loading_percent", ".1f"),
    "name": ("name", "s"),
}
MOST_OVERLOADS = 20
WIDTH = 80
LONGEST_REPEATED = 20  # of the names that each part of a split table has

_PLACE = "bus", "to bus", "circuit"
_QUALIFIERS = "std", "observable", "error"  # of the column before


def number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _is_ac(result: dict[str, Any]) -> bool:
    return any("voltage_pu" in entry for entry in result["buses"])


def bus_rows(result: dict[str, Any], truth: OperatingPoint | None = None) -> list[list[str]]:
    """Return the table of buses: a heading, and then a row for each bus."""
    rows = [["bus", "angle (deg)", "std (deg)", "observable"]]
    if ac := _is_ac(result):
        rows[0] += ["voltage (p.u.)", "std (p.u.)", "observable"]
    if truth:
        rows[0] += ["true (deg)", "error"]
    for entry in result["buses"]:
        angle, std = entry["angle_deg"], entry["std_deg"]
        rows.append([bus_cell(entry), number(angle, "z.6f"), number(std, ".2g"), _yes(entry)])
        if ac:
            voltage = number(entry.get("voltage_pu"), ".6f"), number(entry.get("std_pu"), ".2g")
            rows[-1] += [*voltage, _yes(entry, "voltage_observable")]
        if truth:
            true = truth.angles_deg[entry["bus"]]
            error = None if angle is None else abs(angle - true)
            rows[-1] += [f"{true:z.6f}", number(error, ".1e")]
    return _with_what_the_file_has(rows, result["buses"])


def branch_rows(result: dict[str, Any]) -> list[list[str]]:
    more = _AC_BRANCH_COLUMNS if _is_ac(result) else {}
    rows = [["bus", "to bus", "circuit", "flow (MW)", "std (MW)", "observable", *more]] + [
        [
            bus_cell(entry),
            *(str(entry[key]) for key in ("to_bus", "circuit")),
            number(entry["flow_mw"], "z.4f"),
            number(entry["std_mw"], ".2g"),
            _yes(entry),
            *(number(entry[key], form) for key, form in more.values()),
        ]
        for entry in result["branches"]
    ]
    return _with_what_the_file_has(rows, result["branches"])


def injection_rows(result: dict[str, Any]) -> list[list[str]]:
    rows = [["bus"], *([bus_cell(entry)] for entry in result["buses"])]
    for kind, keys in (AC if _is_ac(result) else DC).estimated:
        if kind.role is Role.INJECTION:
            unit = kind.unit.symbol
            rows[0] += [f"injection ({unit})", f"std ({unit})", "observable"]
            for row, entry in zip(rows[1:], result["buses"], strict=True):
                value, std = entry.get(keys.value), entry.get(keys.std)
                row += [number(value, "z.4f"), number(std, ".2g"), _yes(entry, keys.observable)]
    return _with_what_the_file_has(rows, [{"name": e.get("name")} for e in result["buses"]])


def tap_rows(result: dict[str, Any]) -> list[list[str]]:
    """Return the table of the taps that are estimated, since they have not reported."""
    taps = [(entry, *tap) for entry in result["branches"] for tap in estimated_taps(entry)]
    rows = [["bus", "to bus", "circuit", "estimated tap", "std (steps)"]] + [
        [bus_cell(e), str(e["to_bus"]), str(e["circuit"]), str(position), number(std, ".2g")]
        for e, _, position, std in taps
    ]
    return _with_what_the_file_has(rows, [{"name": entry.get("name")} for entry, *_ in taps])


def tap_cell(branch: dict[str, Any]) -> str:
    """Return a branch's estimated taps, such as 3 +-0.8, or nothing."""
    return ", ".join(f"{at} +-{number(std, '.2g')}" for _, at, std in estimated_taps(branch))


def _with_what_the_file_has(
    rows: list[list[str]], entries: Sequence[dict[str, Any]]
) -> list[list[str]]:
    """Add the columns that depend on the grid file (kV, current, loading, name), unless empty."""
    for title, (key, form) in _FILED_COLUMNS.items():
        if any(entry.get(key) is not None for entry in entries):
            rows[0].append(title)
            for row, entry in zip(rows[1:], entries, strict=True):
                row.append(printable(number(entry.get(key), form)))
    return rows


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    widths[-1] *= rows[0][-1] != "name"  # names start at the left
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def panels(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return a table as text, in several parts if it is too wide, each naming its rows."""
    place: list[Sequence[str]] = []
    name: list[Sequence[str]] = []
    groups: list[list[Sequence[str]]] = []
    for column in zip(*rows, strict=True):
        if column[0] in _PLACE:
            place.append(column)
        elif column[0] == "name" and max(map(len, column)) <= LONGEST_REPEATED:
            name.append(column)
        elif column[0].startswith(_QUALIFIERS):
            groups[-1].append(column)
        else:
            groups.append([column])
    found = [place + groups[0]]
    for group in groups[1:]:
        if sum(max(map(len, column)) + 2 for column in found[-1] + group + name) - 2 > WIDTH:
            found.append(list(place))
        found[-1] += group
    return [aligned(list(zip(*columns, *name, strict=True))) for columns in found]


def describe(result: dict[str, Any], truth: OperatingPoint | None = None) -> str:
    tables = [bus_rows(result, truth), branch_rows(result)]
    tables += [] if truth else [injection_rows(result)]
    tables += [taps] if (taps := tap_rows(result))[1:] else []
    shown = [panel for rows in tables for panel in panels(rows)]
    return "\n\n".join([*_alarm(result), *shown, *findings(result)])


def _alarm(result: dict[str, Any]) -> list[str]:
    """Return the warning, if any, that a reader must see before the first figure."""
    counts = {"bad reading": len(beyond_chance(result)), "overload": len(overloaded(result))}
    wrong = [result["verdict"].upper()] * (result["verdict"] != "good")
    wrong += [f"{count} {what}{'s' * (count > 1)}" for what, count in counts.items() if count]
    return [f"{', '.join(wrong)}: see below the tables"] if wrong else []


def beyond_chance(result: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the bad data, but for the flags that the verdict `good` puts down to chance."""
    doubted = result["verdict"] != "good"
    return [e for e in result["bad_data"] if doubted or e["rejected"] or e["unconfirmed"]]


def findings(result: dict[str, Any]) -> list[str]:
    """Return paragraphs on the estimate's quality. The verdict comes last, to stay in view."""
    stood_in = any(entry.get("stand_in") for entry in result["buses"])
    marks = ["* from a stand-in, without that bus's own readings"] * stood_in
    causes = ["\n  ".join(["diagnosis:", *diagnosis(result)])] * bool(result.get("diagnosis"))
    over = first_lines(list(map(overload, overloaded(result))), MOST_OVERLOADS)
    overloads = ["\n".join(over)] * bool(over)
    return [*marks, *overloads, *_audit(result), *causes, "\n  ".join(verdict(result))]


def diagnosis(result: dict[str, Any]) -> list[str]:
    """Return a line for each cause. Causes that cannot be told apart follow each other."""
    entries = result["diagnosis"]
    return [
        ("  or: " if at and entries[at - 1]["fault"] == entry["fault"] else "- ")
        + printable(entry["text"])
        for at, entry in enumerate(entries)
    ]


def verdict(result: dict[str, Any]) -> list[str]:
    """Return a line for the verdict, and one for each reason."""
    word = result["verdict"]
    return [f"verdict: {word if word == 'good' else word.upper()}", *result["reasons"]]


def overloaded(result: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the branches that are observably over their ratings, the worst first."""
    known = (entry for entry in result["branches"] if observable(entry, "loading_percent"))
    over = (entry for entry in known if entry["loading_percent"] > 100)
    return sorted(over, key=lambda entry: -entry["loading_percent"])


def overload(branch: dict[str, Any]) -> str:
    return f"OVERLOAD: {called(branch)} is at {branch['loading_percent']:.1f}% of its rating"


def first_lines(lines: list[str], most: int) -> list[str]:
    more = len(lines) - most
    return lines[:most] + [f"and {more} more"] * (more > 0)


def first_few(items: Iterable[str], most: int = 5) -> str:
    listed = list(items)
    return ", ".join(listed[:most]) + (f" and {len(listed) - most} more" if listed[most:] else "")


def _audit(result: dict[str, Any]) -> list[str]:
    """Return paragraphs on the chi-square test, the untestable readings and the bad ones."""
    test, readings, bad = result["chi_square"], result["readings"], result["bad_data"]
    lines = [] if result.get("converged", True) else ["NOT CONVERGED: these values are provisional"]
    if not (test and readings):
        return lines
    lines += [
        f"chi-square {test['value']:.4g} with {test['degrees_of_freedom']} degrees of freedom: "
        f"{'passed' if test['passed'] else 'FAILED'} (p = {test['p']:.2g})"
    ]
    if critical := [place(entry) for entry in readings if not entry["testable"]]:
        some = ", ".join(critical[:5]) + (", ..." if critical[5:] else "")
        lines.append(f"{len(critical)} of {len(readings)} readings cannot be tested: {some}")
    if not bad:
        return ["\n".join([*lines, "no bad data"])]
    rows = [["bad reading", "row", "value", "normalized residual", "rejected"]] + [
        [
            place(entry),
            number(entry["row"], "d"),
            f"{entry['value']:.6g}",
            number(entry["normalized_residual"], ".1f"),
            "unconfirmed" if entry["unconfirmed"] else _yes(entry, "rejected"),
        ]
        for entry in bad
    ]
    chance = "among so many readings, chance alone can give such a residual"
    return ["\n".join(lines), aligned(rows) + f"\n{chance}" * (beyond_chance(result) != bad)]


def numbered(entry: dict[str, Any]) -> str:
    """Return a row's bus or branch in numbers, such as 4, 4-5 or 4-5/2."""
    if entry.get("to_bus") is None:
        return str(entry["bus"])
    circuit = f"/{entry['circuit']}" if entry["circuit"] > 1 else ""
    return f"{entry['bus']}-{entry['to_bus']}{circuit}"


def called(entry: dict[str, Any]) -> str:
    """Return a row's bus or branch in words, such as bus 4 'Elm', or branch 4-5."""
    name = f" {printable(entry['name'])!r}" if entry.get("name") else ""
    return f"{'bus' if entry.get('to_bus') is None else 'branch'} {numbered(entry)}{name}"


def place(reading: dict[str, Any]) -> str:
    where = f"{reading['kind']} {numbered(reading)}"
    return f"{where} {reading['meter']!r}" if reading["meter"] else where


def bus_cell(entry: dict[str, Any]) -> str:
    """Return a row's bus number, with a star if the row is from a stand-in."""
    return f"{'*' * bool(entry.get('stand_in'))}{entry['bus']}"


def _yes(entry: dict[str, Any], key: str = "observable") -> str:
    return "yes" if entry.get(key) else "no"
