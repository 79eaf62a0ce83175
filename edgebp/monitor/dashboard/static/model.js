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
    this.flagged = this.bad_data.filter((reading) => reading.live);
    this.suspects = this.flagged.filter((reading) => !this.mayBeChance(reading));
    this.named = [this.buses, this.branches].some((table) => table.some(({ name }) => name));
    this.offLimits = this.buses.filter((bus) => bus.live && bus.voltage_limit);
    this.overloaded = this.branches
      .filter((branch) => branch.live && branch.overloaded)
      .sort((a, b) => b.loading_percent - a.loading_percent);
  }

  /** Among many sound readings, one is often flagged. That alone leaves the verdict good. */
  mayBeChance(reading) {
    return this.verdict === "good" && !reading.rejected && !reading.unconfirmed;
  }

  /** Entries from the server, as they stand now. */
  aged(entries) {
    if (this.lostFor == null) return entries;
    const older = (seconds) => (seconds == null ? null : seconds + this.lostFor);
    return entries.map((entry) => ({ ...entry, live: false, age_s: older(entry.age_s) }));
  }

  /** Its own name, or for a branch that has none, those of its ends. Null if there are none. */
  nameOf({ name, bus, to_bus }) {
    if (name || to_bus == null) return name ?? null;
    const [from, to] = [bus, to_bus].map((end) => this.entries.get(`${end}`)?.name);
    return from || to ? `${from ?? bus} – ${to ?? to_bus}` : null;
  }

  /** The key of a bus, or of a branch named from either end, if there is one. */
  find(place) {
    const reversed = { ...place, bus: place.to_bus, to_bus: place.bus };
    return [keyOf(place), keyOf(reversed)].find((key) => this.entries.has(key));
  }
}

const BOTH_FLOWS = ["observable", "q_observable"];
const FLAGS = {
  voltage_pu: ["voltage_observable"],
  voltage_kv: ["voltage_observable"],
  injection_mw: ["injection_observable"],
  injection_mvar: ["q_injection_observable"],
  flow_mvar: ["q_observable"],
  to_flow_mvar: ["q_observable"],
  loss_mw: ["loss_observable"],
  loss_mvar: ["q_loss_observable"],
  current_a: BOTH_FLOWS,
  to_current_a: BOTH_FLOWS,
  loading_percent: BOTH_FLOWS,
};

/** Readings may determine a bus's angle and not its voltage or injection, or the other way about. */
export function about(entry, field) {
  const flags = FLAGS[field] ?? ["observable"];
  return { ...entry, observable: flags.every((flag) => entry[flag] ?? entry.observable) };
}

/** Of a branch that is energised from one end only. */
export const openEnd = ({ bus, to_bus, energised_from }) =>
  energised_from == null ? null : energised_from === bus ? to_bus : bus;

export function quality(entry) {
  if (!entry.live) return "old";
  if (entry.closed === false) return "open";
  return entry.observable ? "live" : "unobservable";
}

/** A branch's taps that have not reported, each with its nearest position and its std in steps. */
export const estimatedTaps = (entry) =>
  ["tap_position", "second_tap_position"]
    .filter((key) => entry[key] != null)
    .map((key) => ({ position: entry[key], std: entry[`${key}_std`] }));
