"""Writes a fleet's estimates to InfluxDB, at the write address that is its one argument.

    edgebp tap --channel estimate --json | python to_influxdb.py URL

INFLUX_TOKEN is sent if it is set. docs/connect.md says what is written.
"""

import json
import os
import re
import sys
import urllib.error
import urllib.request

# The keys that say whether readings determine a value, and else whether forecasts do.
P_FLOW, Q_FLOW = ("observable", "basis"), ("q_observable", "q_flow_basis")
VALUES = [  # the table, the value, its standard deviation, and all that it rests on
    ("buses", "voltage_pu", "std_pu", [("voltage_observable", "basis")]),
    ("buses", "injection_mw", "injection_std_mw", [("injection_observable", "injection_basis")]),
    ("branches", "flow_mw", "std_mw", [P_FLOW]),
    ("branches", "flow_mvar", "std_mvar", [Q_FLOW]),
    ("branches", "loading_percent", "loading_std_percent", [P_FLOW, Q_FLOW]),
]


def tag(text):
    """Escape a tag. It cannot end in a backslash, so those are percent-encoded as topics are."""
    return re.sub(r"[, =]", r"\\\g<0>", str(text).replace("\\", "%5C"))


def field(value):
    if isinstance(value, str):
        return '"' + re.sub(r'["\\]', r"\\\g<0>", value) + '"'
    return repr(float(value))


def line(measurement, tags, fields, time_s):
    tags = "".join(f",{key}={tag(each)}" for key, each in tags.items())
    fields = ",".join(f"{key}={field(each)}" for key, each in fields.items() if each is not None)
    return f"{measurement}{tags} {fields} {round(time_s * 1e6) * 1000}\n"


def lines(grid, agent, estimate):
    """Yield the verdict and, if it is good, each value that rests on readings or forecasts."""
    time_s, verdict = estimate["time"], estimate.get("verdict")
    yield line("verdict", {"grid": grid, "agent": agent}, {"value": verdict or "unknown"}, time_s)
    if verdict != "good" or not estimate["current"]:
        return
    for table, key, std, needs in VALUES:
        for row in (row for row in estimate[table] if row.get(key) is not None):
            unread = {row.get(basis) for flag, basis in needs if not row.get(flag, True)}
            if unread <= {"forecast"}:
                place = {each: row[each] for each in ("bus", "to_bus", "circuit") if each in row}
                tags = {"grid": grid, "basis": "forecast" if unread else "readings"} | place
                fields = {"value": row[key], "std": row.get(std), "name": row.get("name")}
                yield line(key, tags, fields, time_s)


def write(url, text):
    token = os.environ.get("INFLUX_TOKEN")
    headers = {"Authorization": f"Token {token}"} if token else {}
    try:
        urllib.request.urlopen(urllib.request.Request(url, text.encode(), headers), timeout=10)
    except urllib.error.HTTPError as error:
        sys.exit(f"InfluxDB answers {error.code}: {error.read().decode().strip()}")
    except OSError as error:
        sys.exit(f"cannot reach InfluxDB: {error}")


def main(url):
    written = {}
    for record in map(json.loads, sys.stdin):
        if record["retained"] or not record.get("payload"):  # A retained one may be of any age.
            continue
        _, grid, _, agent = record["topic"].split("/")
        try:
            estimate = record["payload"]
            moment = int(estimate["time"]), estimate.get("verdict")
            text = "".join(lines(grid, agent, estimate))
        except (LookupError, TypeError, ValueError) as error:
            print(f"{record['topic']}: not an estimate: {error!r}", file=sys.stderr)
            continue
        if written.get(record["topic"]) != moment:  # once a second, and as the verdict changes
            written[record["topic"]] = moment
            write(url, text)


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
