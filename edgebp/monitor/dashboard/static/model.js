// The server's state, indexed for the page. A key is "4" for a bus, or "4-5-1" for a branch.

export const keyOf = ({ bus, to_bus, circuit }) =>
  to_bus == null ? `${bus}` : `${bus}-${to_bus}-${circuit ?? 1}`;

export class Model {
  /** `lostFor` is the seconds since the server last answered, if it has stopped answering. */
  constructor(state, lostFor = null) {
    Object.assign(this, state, { lostFor });
    if (lostFor != null) {
      for (const table of ["buses", "branches", "bad_data"]) this[table] = this.aged(state[table]);
      const unknown = { state: "unknown", hosted_by: null, verdict: null, messages_per_s: null };
      const nothing = { hosts: [], sources: [], problems: [] };
      this.agents = this.aged(state.agents).map((agent) => ({ ...agent, ...unknown, ...nothing }));
      this.chi_square = this.convergence = this.verdict = null;
      this.reasons = [];
    }
    this.connected = lostFor == null && state.broker.connected;
    this.entries = new Map([...this.buses, ...this.branches].map((entry) => [keyOf(entry), entry]));
    this.owners = new Map(this.agents.flatMap((agent) => agent.buses.map((bus) => [bus, agent])));
    this.suspects = this.bad_data.filter((reading) => reading.live);
  }

  /** Entries from the server, as they stand now. */
  aged(entries) {
    if (this.lostFor == null) return entries;
    const older = (seconds) => (seconds == null ? null : seconds + this.lostFor);
    return entries.map((entry) => ({ ...entry, live: false, age_s: older(entry.age_s) }));
  }

  /** The key of a bus, or of a branch named from either end, if there is one. */
  find(place) {
    const reversed = { ...place, bus: place.to_bus, to_bus: place.bus };
    return [keyOf(place), keyOf(reversed)].find((key) => this.entries.has(key));
  }
}

/** In AC, readings may determine a bus's angle and not its voltage, or the other way about. */
export function about(entry, field) {
  const own = { voltage_pu: entry.voltage_observable, flow_mvar: entry.q_observable }[field];
  return { ...entry, observable: own ?? entry.observable };
}

export function quality(entry) {
  if (!entry.live) return "old";
  if (entry.closed === false) return "open";
  return entry.observable ? "live" : "unobservable";
}
