"""The state for Prometheus. A value that is not live is left out, so that it leaves a gap."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from edgebp.formats.results import estimated_taps
from edgebp.monitor.dashboard import outages
from edgebp.protocol.wire.documents import Document
from edgebp.protocol.wire.estimate import basis
from edgebp.quality.limits import WATCHED
from edgebp.quality.verdict import VERDICTS

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# By name: the field, and the help text.
_FLEET = {
    "broker_connected": ("connected", "1 while this monitor is connected to the broker"),
    "notices": ("notices", "Warnings at the top of the page"),
    "unusable_payloads_total": ("unusable", "Payloads that this monitor could not read"),
    "suspect_readings": ("suspects", "Readings over the bad-data threshold"),
    "rejected_readings": ("rejected", "Suspect readings that are left out of the estimate"),
    "meters": ("known", "Meters that this monitor has seen report"),
    "stopped_meters": ("stopped", "Those of them whose readings have stopped"),
    "lost_coverage": ("lost", "Buses and branches that rest on less than they used to"),
    "store_ok": ("ok", "1 while the store takes all that it is given"),
    "overloaded_branches": ("over", "Branches that are likely over their limits"),
    "unknown_loadings": ("unknown", "Rated branches whose loading is not live or rests on nothing"),
    "chi_square": ("value", "Weighted squared residuals of the readings in use"),
    "chi_square_degrees_of_freedom": ("degrees_of_freedom", "Redundancy of the readings in use"),
    "chi_square_passed": ("passed", "1 if the readings agree with each other"),
    "converged": ("converged", "1 if every agent's estimate has converged"),
    "convergence_step": ("step", "Largest pending Gauss-Newton step, in radians or p.u."),
}
_OUTAGE = {"outage": ("holds", "1 while the fleet has an outage of this kind")}
_AGENT = {
    "agent_up": ("up", "1 while its heartbeat is heard and it has the fleet's plan"),
    "agent_hosted": ("hosted", "1 while another agent stands in for it"),
    "agent_current": ("current", "1 while its estimate is live"),
    "agent_passes_check": ("passes_check", "1 if its work follows from what it was given"),
}
_RUNNING_AGENT = {
    "agent_readings": ("readings", "Readings that it holds"),
    "agent_sent_messages_total": ("sent", "Messages to its neighbours"),
    "agent_received_messages_total": ("received", "Messages from its neighbours"),
    "agent_sent_bytes_total": ("sent_bytes", "Payload that it has published, on all topics"),
    "agent_received_bytes_total": ("received_bytes", "Payload that it has taken from its broker"),
    "agent_dropped_payloads_total": ("dropped", "Payloads that it could not use"),
}
_VERDICT = {"verdict": ("holds", "1 for the gravest verdict of any agent, and 0 for the others")}
_AGENT_VERDICT = {"agent_verdict": ("holds", "1 for the verdict on its own estimate")}
_SOURCE = {"source_ok": ("ok", "1 if no meter of this source is faulty or overdue")}
_BUS = {
    "bus_live": ("live", "1 while it has a live estimate"),
    "bus_stand_in": ("stand_in", "1 while its estimate is from a stand-in, without its readings"),
    "bus_silent": ("silent", "1 while all of its meters have stopped"),
    "bus_observable": ("observable", "1 while live readings determine its angle"),
}
_KNOWN_BUS = {
    "bus_angle_degrees": ("angle_deg", "Estimated angle"),
    "bus_angle_std_degrees": ("std_deg", "Its standard deviation"),
    "bus_voltage_pu": ("voltage_pu", "Estimated voltage magnitude"),
    "bus_voltage_std_pu": ("std_pu", "Its standard deviation"),
    "bus_voltage_kv": ("voltage_kv", "Estimated voltage between phases"),
    "bus_injection_mw": ("injection_mw", "Estimated active generation minus load"),
    "bus_injection_std_mw": ("injection_std_mw", "Its standard deviation"),
    "bus_injection_mvar": ("injection_mvar", "Estimated reactive generation minus load"),
    "bus_injection_std_mvar": ("injection_std_mvar", "Its standard deviation"),
}
# A name is a series of its own, so that naming a bus breaks none of its other series.
_BUS_NAME = {"bus_info": ("named", "1, with the bus's name as a label")}
_BRANCH_NAME = {"branch_info": ("named", "1, with the branch's name as a label")}
_SHUNT = {"shunt_sections": ("sections", "Sections that are reported in")}
_TAP = {"tap_position": ("position", "As reported at the bus `end`")}
_ESTIMATED_TAP = {
    "estimated_tap_position": ("position", "The nearest one, of a tap that has not reported"),
    "estimated_tap_std_steps": ("std", "Its standard deviation"),
}
_BRANCH = {
    "branch_closed": ("closed", "0 while either end is open"),
    "branch_open_at_one_end": ("half_open", "1 while it is energised from the other end only"),
    "branch_overloaded": ("overloaded", "1 while it is likely over its limit"),
}
_KNOWN_BRANCH = {
    "branch_flow_mw": ("flow_mw", "Estimated active power leaving bus"),
    "branch_flow_std_mw": ("std_mw", "Its standard deviation"),
    "branch_flow_mvar": ("flow_mvar", "Estimated reactive power leaving bus"),
    "branch_flow_std_mvar": ("std_mvar", "Its standard deviation"),
    "branch_to_flow_mw": ("to_flow_mw", "Estimated active power leaving to_bus"),
    "branch_to_flow_mvar": ("to_flow_mvar", "Estimated reactive power leaving to_bus"),
    "branch_loss_mw": ("loss_mw", "Estimated active loss"),
    "branch_loss_mvar": ("loss_mvar", "Estimated reactive loss"),
    "branch_current_amperes": ("current_a", "Estimated current at bus"),
    "branch_to_current_amperes": ("to_current_a", "Estimated current at to_bus"),
    "branch_loading_percent": ("loading_percent", "Of the rating that it comes closest to"),
    "branch_loading_std_percent": ("loading_std_percent", "Its standard deviation"),
    "branch_current_std_amperes": ("current_std_a", "Standard deviation of the current at bus"),
    "branch_to_current_std_amperes": ("to_current_std_a", "The same at to_bus"),
}
# These hold whether the value rests on readings or on forecasts.
_BUS_RISK = {
    "bus_low_voltage_probability": ("low_voltage_probability", "That it is under its limit"),
    "bus_high_voltage_probability": ("high_voltage_probability", "That it is over its limit"),
}
_BRANCH_RISK = {
    "branch_overload_probability": ("overload_probability", "That it is over its limit")
}
_ALARM = {"alarm": ("raised", "1 for each value that is likely past its limit")}
_ALARMS = {"alarms": ("count", "Values that are likely past their limits")}
_BASIS = {"basis": ("count", "Buses or branches that rest on readings, on forecasts or on nothing")}
_DIAGNOSIS = {"diagnosis": ("fault", "The number of the fault that this cause would explain")}
_SUSPECT = {"suspect_normalized_residual": ("normalized_residual", "Of a suspect reading")}


def exposition(state: Document) -> bytes:
    return generate_latest(_Metrics(state))


class _Metrics(Collector):
    def __init__(self, state: Document) -> None:
        self._state = state

    def collect(self) -> Iterator[Metric]:
        state, place = self._state, ("bus", "to_bus", "circuit")
        suspects, live_buses = _live(state["bad_data"]), _live(state["buses"])
        branches: list[Document] = [
            entry | {"half_open": entry["energised_from"] is not None}
            for entry in _live(state["branches"])
        ]
        shunts = [{"bus": bus["bus"]} | shunt for bus in live_buses for shunt in bus["shunts"]]
        taps = [
            branch | {"end": tap["bus"], "position": tap["position"]}
            for branch in branches
            for tap in branch["taps"]
        ]
        estimated = [
            branch | {"changer": 1 + key.startswith("second"), "position": position, "std": std}
            for branch in branches
            for key, position, std in estimated_taps(branch)
        ]
        fleet = state["broker"] | (state["chi_square"] or {}) | (state["overloads"] or {})
        if fleet.get("unknown") == fleet.get("rated"):
            fleet["over"] = None
        fleet |= {"notices": len(state["notices"]), "unusable": state["unusable_payloads"]}
        fleet |= {"suspects": len(suspects), "rejected": sum(row["rejected"] for row in suspects)}
        fleet["lost"] = sum("coverage_lost" in row for row in state["buses"] + state["branches"])
        fleet |= state["meters"] | (state["store"] if state["store"]["file"] else {})
        standing = {each["outage"] for each in state["outages"]}
        lost = [{"outage": kind, "holds": kind in standing} for kind in outages.KINDS]
        if convergence := state["convergence"]:
            fleet |= {"converged": convergence["state"] == "converged", "step": convergence["step"]}
        agents = [
            a | {"agent": a["name"], "up": a["state"] == "online", "hosted": bool(a["hosted_by"])}
            for a in state["agents"]
        ]
        sources = [
            {"agent": agent["name"], "source": source["name"], "ok": source["state"] == "ok"}
            for agent in agents
            for source in agent["sources"]
        ]
        buses = [
            bus
            | {"observable": bus["live"] and bus["observable"]}
            | {"silent": bus.get("meters_stopped") == "all"}
            for bus in state["buses"]
        ]
        yield from self._families(_FLEET, [fleet])
        yield from self._families(_OUTAGE, lost, "outage")
        yield from self._families(_VERDICT, _verdicts([state]), "verdict")
        yield from self._families(_AGENT_VERDICT, _verdicts(agents), "agent", "verdict")
        yield from self._families(_AGENT, agents, "agent")
        yield from self._families(_RUNNING_AGENT, [a for a in agents if a["up"]], "agent")
        yield from self._families(_SOURCE, sources, "agent", "source")
        yield from self._families(_BUS, buses, "bus")
        yield from self._families(_KNOWN_BUS, _known(live_buses, _KNOWN_BUS), "bus")
        yield from self._families(_BUS_NAME, _named(state["buses"]), "bus", "name")
        yield from self._families(_SHUNT, shunts, "bus", "circuit")
        yield from self._families(_BRANCH_NAME, _named(state["branches"]), *place, "name")
        yield from self._families(_TAP, taps, *place, "end")
        yield from self._families(_ESTIMATED_TAP, estimated, *place, "changer")
        yield from self._families(_BRANCH, branches, *place)
        yield from self._families(_KNOWN_BRANCH, _known(branches, _KNOWN_BRANCH), *place)
        yield from self._limits(live_buses, branches)
        yield from self._families(_SUSPECT, suspects, "kind", *place, "meter")
        yield from self._families(_DIAGNOSIS, state["diagnosis"], "cause", *place, "kind", "meter")

    def _limits(self, buses: list[Document], branches: list[Document]) -> Iterator[Metric]:
        """Yield the alarms, the probabilities of these live rows, and what rests on forecasts."""
        state, place = self._state, ("bus", "to_bus", "circuit")
        rows = {"buses": buses, "branches": branches}
        # With no value to judge there is no count, so that it does not read as all clear.
        counts = [
            {"alarm": kind, "count": sum(alarm["alarm"] == kind for alarm in state["alarms"])}
            for kind, (table, _, _) in WATCHED.items()
            if any(row.get(f"{kind}_probability") is not None for row in rows[table])
        ]
        bases = [
            {"of": table, "basis": each, "count": count}
            for table, found in state["basis"].items()
            for each, count in found.items()
        ]
        raised = [alarm | {"raised": 1} for alarm in state["alarms"]]
        yield from self._families(_ALARMS, counts, "alarm")
        yield from self._families(_ALARM, raised, "alarm", *place, "basis")
        yield from self._families(_BASIS, bases, "of", "basis")
        yield from self._families(_BUS_RISK, buses, "bus")
        yield from self._families(_BRANCH_RISK, branches, *place)
        if any(found["forecast"] for found in state["basis"].values()):
            for metrics, entries, labels in (
                (_KNOWN_BUS, buses, place[:1]),
                (_KNOWN_BRANCH, branches, place),
            ):
                named = {
                    f"forecast_{name}": (field, f"{meaning}, where it rests on forecasts")
                    for name, (field, meaning) in metrics.items()
                }
                yield from self._families(named, _known(entries, metrics, "forecast"), *labels)

    def _families(
        self, metrics: dict[str, tuple[str, str]], entries: list[Document], *labels: str
    ) -> Iterator[Metric]:
        grid = self._state["grid"] or ""
        # Keyed by their labels, since Prometheus refuses a series that comes twice.
        series = {
            (grid, *("" if entry[label] is None else str(entry[label]) for label in labels)): entry
            for entry in entries
        }
        for name, (field, meaning) in metrics.items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"edgebp_{name}", meaning, labels=["grid", *labels])
            for values, entry in series.items():
                if entry.get(field) is not None:
                    family.add_metric(values, entry[field])
            if family.samples:
                yield family


def _verdicts(entries: Iterable[Document]) -> list[Document]:
    given = (entry for entry in entries if entry["verdict"])
    return [
        e | {"verdict": word, "holds": word == e["verdict"]} for e in given for word in VERDICTS
    ]


def _known(
    entries: Iterable[Document], metrics: dict[str, tuple[str, str]], on: str = "readings"
) -> list[Document]:
    fields = [field for field, _ in metrics.values()]
    return [entry | {f: None for f in fields if basis(entry, f) != on} for entry in entries]


def _named(entries: Iterable[Document]) -> list[Document]:
    return [entry | {"named": 1} for entry in entries if entry["name"]]


def _live(entries: Iterable[Document]) -> list[Document]:
    return [entry for entry in entries if entry["live"]]
