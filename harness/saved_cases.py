"""PYPOWER's power flow of a saved MATPOWER case, which is read without edgebp's own reader."""

import re
import warnings

import numpy as np
from pypower.api import ppoption, rundcpf, runpf
from pypower.idx_bus import BUS_I, BUS_TYPE, NONE, REF, VA, VM
from pypower.idx_gen import GEN_BUS, PG, QG


def read_case(path):
    text = path.read_text(encoding="utf-8")
    case = {"version": "2", "baseMVA": float(re.search(r"^mpc.baseMVA = (.*);", text, re.M)[1])}
    for name, body in re.findall(r"^mpc\.(\w+) = \[\n(.*?)^\];", text, re.M | re.S):
        case[name] = np.array([row.split() for row in body.split(";")[:-1]], dtype=float)
    return case


def power_flow(path, *, ac=True):
    """From a DC start: of the saved voltages and flows, only the set points are left."""
    case, options = read_case(path), ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-9, PF_MAX_IT=30)
    bus, case["branch"] = case["bus"], case["branch"][:, :13]
    slack = bus[:, BUS_TYPE] == REF
    bus[~slack, VA], bus[:, VM] = 0.0, 1.0
    case["gen"][np.isin(case["gen"][:, GEN_BUS], bus[slack, BUS_I]), PG : QG + 1] = 0.0
    with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
        solved, success = rundcpf(case, options)
        if ac:
            bus[:, VA] = solved["bus"][:, VA]
            solved, success = runpf(case, options)
    assert success
    return solved


def phasors(angles_deg, voltages_pu):
    return np.multiply(voltages_pu, np.exp(1j * np.radians(angles_deg)))


def error_pu(solved, buses):
    """The largest distance of a live bus's phasor from that in the rows of an estimate."""
    ours = phasors([row["angle_deg"] for row in buses], [row.get("voltage_pu", 1) for row in buses])
    theirs = phasors(solved["bus"][:, VA], solved["bus"][:, VM])
    return np.abs(ours - theirs)[solved["bus"][:, BUS_TYPE] != NONE].max()
