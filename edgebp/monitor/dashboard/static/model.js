// The server's state, indexed for the page. A key is "4" for a bus, or "4-5-1" for a branch.

export const keyOf = ({ bus, to_bus, circuit }) =>
  to_bus == null ? `${bus}` : `${bus}-${to_bus}-${circuit ?? 1}`;

/** How far an alarm's value is past its limit, in percent or p.u. */
export const excessOf = ({ value, limit }) => Math.abs(value - limit);

const fineness = ({ digits, factor }) => factor * 10 ** digits;

/** The server's notations by kind, each with its unit ready to follow a figure. */
const spaced = (kinds) =>
  Object.fromEntries(
    Object.entries(kinds).map(([kind, { unit, ...rest }]) => [
      kind,
      { ...rest, unit: /^\w/.test(unit) ? ` ${unit}` : unit },
    ]),
  );

export class Model {
  /**
   * `supplies` has the numbers of the reference buses. `lostFor` is the seconds since the server
   * last answered, if it has stopped answering.
   */
  constructor(state, supplies, lostFor = null) {
    Object.assign(this, state, { supplies, lostFor });
    if (lostFor != null) {
      for (const table of ["buses", "branches", "bad_data"]) this[table] = this.aged(state[table]);
      const unknown = { state: "unknown", hosted_by: null, verdict: null, messages_per_s: null };
      const nothing = { hosts: [], sources: [], problems: [] };
      this.agents = this.aged(state.agents).map((agent) => ({ ...agent, ...unknown, ...nothing }));
      this.chi_square = this.convergence = this.verdict = null;
      this.reasons = this.alarms = this.outages = [];
      this.listening = false;
    }
    this.connected = lostFor == null && state.broker.connected;
    this.entries = new Map([...this.buses, ...this.branches].map((entry) => [keyOf(entry), entry]));
    this.owners = new Map(this.agents.flatMap((agent) => agent.buses.map((bus) => [bus, agent])));
    this.flagged = this.bad_data.filter((reading) => reading.live);
    this.suspects = this.flagged.filter((reading) => !this.mayBeChance(reading));
    this.named = [this.buses, this.branches].some((table) => table.some(({ name }) => name));
    this.alarmAt = new Map(this.alarms.map((alarm) => [keyOf(alarm), alarm]));
    const worstFirst = this.alarms.toSorted((a, b) => excessOf(b) - excessOf(a));
    this.offLimits = worstFirst.filter((alarm) => alarm.to_bus == null);
    this.overloaded = worstFirst.filter((alarm) => alarm.to_bus != null);
    this.forecasts = state.basis.buses.forecast + state.basis.branches.forecast > 0;
    this.kinds = spaced(state.kinds);
    this.levels = new Map();
    for (const { buses, units } of state.levels) {
      const notations = spaced(units);
      for (const bus of buses) this.levels.set(bus, notations);
    }
    this.usual = state.levels.length ? spaced(state.levels[0].units) : this.kinds;
    this.distribution = this.usual.flow.factor > 1;
  }

  /** How to write a kind of value at a place. A transformer's power is as on its smaller side. */
  notation(kind, { bus, to_bus }) {
    const [near, far] = [bus, to_bus].map((end) => this.levels.get(end)?.[kind]);
    const finer = kind.endsWith("flow") && near && far && fineness(far) > fineness(near);
    const found = (finer ? far : near) ?? this.kinds[kind];
    // The infeed of a distribution grid may carry little, though it is in MW.
    const coarse = this.distribution && /flow|injection/.test(kind) && found.factor === 1;
    return coarse ? { ...found, digits: 2 } : found;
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

  /** The key that "4", "5-4" or "4-5-2" stands for. Ends alone stand for their first circuit. */
  resolve(text) {
    const parts = text.match(/^(\d+)(?:[-–](\d+)(?:[-/](\d+))?)?$/);
    if (!parts) return undefined;
    const [bus, to_bus, circuit] = parts.slice(1).map((part) => part && Number(part));
    if (to_bus == null || circuit != null) return this.find({ bus, to_bus, circuit });
    const joins = (a, b) => (a === bus && b === to_bus) || (a === to_bus && b === bus);
    const circuits = this.branches.filter((entry) => joins(entry.bus, entry.to_bus));
    return circuits.sort((a, b) => a.circuit - b.circuit).map(keyOf)[0];
  }
}

const FLAGS = {
  voltage: "voltage_observable",
  injection: "injection_observable",
  q_injection: "q_injection_observable",
  q_flow: "q_observable",
  loss: "loss_observable",
  q_loss: "q_loss_observable",
};
const BOTH_FLOWS = ["flow", "q_flow"];
const SOURCES = {
  angle_deg: ["angle"],
  voltage_pu: ["voltage"],
  injection_mw: ["injection"],
  injection_mvar: ["q_injection"],
  flow_mvar: ["q_flow"],
  to_flow_mvar: ["q_flow"],
  loss_mw: ["loss"],
  loss_mvar: ["q_loss"],
  current_a: BOTH_FLOWS,
  to_current_a: BOTH_FLOWS,
  loading_percent: BOTH_FLOWS,
};

/** An entry with what one field rests on. Readings may determine an angle and not its voltage. */
export function about(entry, field) {
  const unread = (SOURCES[field] ?? ["flow"]).filter((k) => !(entry[FLAGS[k]] ?? entry.observable));
  const forecast = unread.every((kind) => (entry[`${kind}_basis`] ?? entry.basis) === "forecast");
  return { ...entry, observable: !unread.length, forecast: unread.length > 0 && forecast };
}

/** Whether any of its values rests on forecasts. */
export const onForecasts = (entry) =>
  Object.entries(entry).some(([key, value]) => key.endsWith("basis") && value === "forecast");

const STDS = {
  angle_deg: "std_deg",
  voltage_pu: "std_pu",
  injection_mw: "injection_std_mw",
  injection_mvar: "injection_std_mvar",
  flow_mw: "std_mw",
  flow_mvar: "std_mvar",
  loss_mw: "loss_std_mw",
  loss_mvar: "loss_std_mvar",
  current_a: "current_std_a",
  to_current_a: "to_current_std_a",
  loading_percent: "loading_std_percent",
};

export const stdOf = (entry, field) => entry[STDS[field]] ?? null;

/** Of a branch that is energised from one end only. */
export const openEnd = ({ bus, to_bus, energised_from }) =>
  energised_from == null ? null : energised_from === bus ? to_bus : bus;

export function quality(entry) {
  if (!entry.live) return "old";
  if (entry.closed === false) return "open";
  if (entry.forecast ?? entry.basis === "forecast") return "forecast";
  const voltageRead = entry.forecast == null && entry.angle_basis && entry.basis === "readings";
  return entry.observable || voltageRead ? "live" : "unobservable";
}

/** A branch's taps that have not reported, each with its nearest position and its std in steps. */
export const estimatedTaps = (entry) =>
  ["tap_position", "second_tap_position"]
    .filter((key) => entry[key] != null)
    .map((key) => ({ position: entry[key], std: entry[`${key}_std`] }));
