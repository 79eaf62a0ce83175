// What is wrong at each bus and branch, for the diagram and the tables alike.

import { amount, PERCENT } from "./format.js";
import { about, excessOf, keyOf, quality } from "./model.js";

export const WORDS = { overload: "overloaded", low_voltage: "low", high_voltage: "high" };
const RANKS = { overload: 6, voltage: 5, worst: 4, reading: 3, agent: 2, meters: 2, open: 1 };

// These rank below every trouble, and above all that is known to be within its limits.
const [PERHAPS_PAST_LIMIT, NOT_KNOWN] = [0.75, 0.5];

/**
 * The key of each place with something wrong, and its troubles, the gravest first.
 * Of two troubles with one `rank`, that with the greater `excess` is the worse.
 */
export function troubles(model) {
  const found = new Map();
  const add = (key, kind, text, excess = 0) => {
    const rank = RANKS[kind];
    const style = rank >= RANKS.reading ? "alarm" : "caution";
    if (key) found.set(key, [...(found.get(key) ?? []), { kind, rank, excess, text, style }]);
  };
  const said = (alarm, notation) =>
    `${WORDS[alarm.alarm]} ${alarm.basis === "forecast" ? "≈" : ""}${amount(alarm.value, notation)}`;
  for (const alarm of model.overloaded)
    add(keyOf(alarm), "overload", said(alarm, PERCENT), excessOf(alarm));
  for (const alarm of model.offLimits)
    add(keyOf(alarm), "voltage", said(alarm, model.notation("voltage", alarm)), excessOf(alarm));
  // One fault casts doubt on many readings, so the diagnosis goes before the largest residual.
  const suspects = new Set(model.suspects.map((reading) => model.find(reading)));
  const causes = (model.lostFor == null ? model.diagnosis : []).map((cause) => model.find(cause));
  const worst = new Set(causes.length ? causes : [...suspects].slice(0, 1));
  const rejected = new Set(model.suspects.filter((each) => each.rejected).map((each) => model.find(each)));
  const blame = (key, words) => (rejected.has(key) ? "meter rejected" : words);
  // The server lists both the causes and the suspects with the worst first.
  [...worst].forEach((key, at) => add(key, "worst", blame(key, causes.length ? "likely cause" : "suspect reading"), -at));
  [...suspects].forEach((key, at) => worst.has(key) || add(key, "reading", blame(key, "suspect reading"), -at));
  for (const bus of model.buses) {
    const state = model.owners.get(bus.bus)?.state;
    if (["silent", "left out"].includes(state)) add(keyOf(bus), "agent", `agent ${state}`);
    else if (bus.meters_stopped) add(keyOf(bus), "meters", bus.meters_stopped === "all" ? "no readings" : "meter stopped");
  }
  for (const branch of model.branches) if (branch.closed === false) add(keyOf(branch), "open", "open");
  return found;
}

/** How far a loading or a voltage is past its limit, which is negative within it, or else null. */
function pastLimit(model, entry) {
  const loading = known(entry, "loading_percent");
  if (loading != null) return loading - model.loading_limit_percent;
  const [voltage, limits] = [known(entry, "voltage_pu"), entry.voltage_limits_pu];
  return voltage == null || !limits ? null : Math.max(limits[0] - voltage, voltage - limits[1]);
}

/** Numbers that are compared in turn to tell the worse of two places. `trouble` is its gravest. */
export function gravity(model, entry, trouble) {
  const past = pastLimit(model, entry);
  const unknown = ["old", "unobservable"].includes(quality(entry));
  const rank = trouble?.rank ?? (past > 0 ? PERHAPS_PAST_LIMIT : unknown ? NOT_KNOWN : 0);
  return [rank, trouble?.excess ?? 0, past ?? -Number.MAX_VALUE, Math.abs(known(entry, "flow_mw"))];
}

/** A value that is not live, or that rests on neither readings nor forecasts, is none to rank or to show. */
export function known(entry, field) {
  const { observable, forecast } = about(entry, field);
  return entry.live && (observable || forecast) ? (entry[field] ?? null) : null;
}
