// The chosen bus or branch: its values now, its charts, and its readings.

import { WORDS } from "./attention.js";
import { Charts } from "./charts.js";
import { byId, html, show } from "./dom.js";
import { age, amount, chance, figure, fixed, PER_UNIT, PERCENT, place, Z95 } from "./format.js";
import { about, estimatedTaps, keyOf, onForecasts, openEnd, quality, stdOf } from "./model.js";
import { Readings } from "./readings.js";

// One that is `filed` needs a base voltage or a rating. A `strict` one never shows a guess.
// `of` is the field that it is worked out from, and `more` adds digits.
const FILED = { filed: true, strict: true };
const QUANTITIES = [
  { field: "angle_deg", name: "Angle", kind: "angle" },
  { field: "voltage_pu", name: "Voltage", notation: PER_UNIT },
  { field: "voltage_kv", of: "voltage_pu", name: "Line voltage", kind: "volts", ...FILED },
  { field: "injection_mw", name: "Injection", kind: "injection", strict: true },
  { field: "injection_mvar", name: "Reactive injection", kind: "q_injection", strict: true },
  { field: "loading_percent", name: "Loading", notation: PERCENT, ...FILED },
  { field: "current_a", name: "Current", kind: "current", ...FILED },
  { field: "to_current_a", name: "Current, far end", kind: "current", far: true, ...FILED },
  { field: "flow_mw", name: "Flow", kind: "flow" },
  { field: "flow_mvar", name: "Reactive flow", kind: "q_flow" },
  { field: "to_flow_mw", name: "Flow, far end", kind: "flow" },
  { field: "to_flow_mvar", name: "Reactive, far end", kind: "q_flow" },
  { field: "loss_mw", name: "Loss", kind: "flow", more: 1 },
  { field: "loss_mvar", name: "Reactive loss", kind: "q_flow", more: 1 },
];
const RISKS = {
  overload_probability: "Chance of overload",
  low_voltage_probability: "Chance it is low",
  high_voltage_probability: "Chance it is high",
};

function applies(entry, { field, filed }) {
  if (field === "loading_percent") return entry.rated;
  return filed ? entry[field] != null : field in entry;
}

function notationOf(model, entry, { notation, kind, far, more = 0 }) {
  const found = notation ?? model.notation(kind, far ? { bus: entry.to_bus } : entry);
  return found && { ...found, digits: found.digits + more };
}

function value(model, whole, quantity) {
  const field = quantity.of ?? quantity.field;
  const entry = about(whole, field);
  const determined = entry.observable || entry.forecast;
  const notation = notationOf(model, entry, quantity);
  const style = { class: quality(entry), "data-field": quantity.field };
  if (quantity.strict && !(determined && notation && entry[field] != null)) {
    if (entry.live) style.class = "unobservable";
    return [html("dt", {}, quantity.name), html("dd", style, "unknown")];
  }
  const limited = ["loading_percent", "voltage_pu"].includes(quantity.field);
  const alarm = limited && model.alarmAt.get(keyOf(entry));
  const margin = determined ? Z95 * stdOf(entry, field) : 0;
  const size = margin * (notation.factor ?? 1);
  // Enough digits to show the margin, within reason.
  const needed = size > 1e-9 ? 1 - Math.floor(Math.log10(size)) : 0;
  const shown = { ...notation, digits: Math.min(Math.max(notation.digits, needed), 6) };
  return [
    html("dt", {}, quantity.name),
    html(
      "dd",
      alarm ? { ...style, class: "alarm" } : style,
      entry.forecast && "≈",
      amount(entry[field], shown),
      determined || !(whole.observable || whole.basis === "forecast") ? null : " ?",
      size > 1e-9 && html("small", {}, ` ± ${figure(margin, shown)} (95%)`),
      alarm && ` ${WORDS[alarm.alarm]}`,
    ),
  ];
}

/** A branch's ratings in the grid file. A rating is no estimate, so it is never shown as old. */
function ratings({ bus, to_bus, rating_mva: mva, from_rating_a: near, to_rating_a: far }) {
  const rounded = (value) => `${value < 1000 ? Number(value.toPrecision(4)) : Math.round(value)}`;
  const power = mva && (mva < 1 ? `${rounded(1000 * mva)} kVA` : `${rounded(mva)} MVA`);
  const amperes = (value, end) => value && `${rounded(value)} A${near === far ? "" : ` at bus ${end}`}`;
  const given = [...new Set([power, amperes(near, bus), amperes(far, to_bus)])].filter(Boolean);
  if (!given.length) return [];
  return [html("dt", {}, "Rating"), html("dd", { "data-field": "rating" }, given.join(", "))];
}

function positions(entry) {
  const { taps = [], shunts = [], live, voltage_limits_pu: limits } = entry;
  const pair = (name, text) => [html("dt", {}, name), html("dd", { class: live ? null : "old" }, text)];
  return [
    ...(limits ? pair("Voltage limits", `${fixed(limits[0], 3)} to ${amount(limits[1], PER_UNIT)}`) : []),
    ...Object.entries(RISKS).flatMap(([field, name]) =>
      entry[field] >= 0.005 ? pair(name, chance(entry[field])) : [],
    ),
    ...taps.flatMap(({ bus, position }) => pair(`Tap, read at bus ${bus}`, fixed(position, 0))),
    ...estimatedTaps(entry).flatMap(({ position, std }) =>
      pair("Tap, estimated", `${fixed(position, 0)} ± ${fixed(std && Z95 * std, 1)} (95%)`),
    ),
    ...shunts.flatMap(({ circuit, name, sections }) =>
      pair(`Shunt ${name ?? circuit}`, `${sections} section${sections === 1 ? "" : "s"} in`),
    ),
  ];
}

function remarks(model, entry) {
  const said = [];
  const say = (kind, text) => said.push(html("p", { class: kind }, text));
  if (entry.to_bus == null && model.supplies.has(entry.bus))
    say(null, "Supply point: the reference bus of its part of the grid.");
  if (openEnd(entry) != null) {
    say("caution", `□ Open at bus ${openEnd(entry)}, and energised from bus ${entry.energised_from}.`);
  } else if (entry.closed === false) {
    say(
      "caution",
      entry.open_at.length ? `□ Open at bus ${entry.open_at.join(" and ")}.` : "□ Open.",
    );
  }
  if (entry.live && entry.presumed_open)
    say("caution", "□ Perhaps open: it carries nothing, and one end cannot be heard.");
  if (!entry.agent) say("caution", "▲ No agent gives an estimate.");
  else if (!entry.live)
    say("caution", `▲ Not live. Last from ${entry.agent}, age ${age(entry.age_s)}.`);
  else if (onForecasts(entry))
    say("forecast", "≈ Rests on forecasts: the readings alone do not determine it.");
  else if (!entry.observable)
    say("unobservable", "? Unobservable: this rests on pseudo-measurements.");
  if (entry.meters_stopped)
    say("caution", `▲ ${entry.meters_stopped === "all" ? "All" : "Some"} of its meters have stopped.`);
  if (entry.coverage_lost) say("caution", "▲ Coverage is lost: it used to rest on more.");
  const owner = model.owners.get(entry.bus);
  if (entry.live && owner && owner.name !== entry.agent) {
    say(
      "caution",
      `◆ From ${entry.agent}, which stands in for ${owner.name} without its readings.`,
    );
  } else if (entry.live) {
    const injected = "injection_mw" in entry ? " A load is a negative injection." : "";
    const sign = entry.to_bus == null ? injected : ` Positive leaving bus ${entry.bus}.`;
    say("faint", `${model.moment ? "From" : "Live from"} ${entry.agent}.${sign}`);
  }
  return said;
}

export class Detail {
  #key = null;
  #model = null;
  #readings = null;
  #charts;
  #table;

  /** `go` takes a time that the user clicks on in a chart. */
  constructor(redraw, go) {
    this.#table = new Readings(redraw);
    this.#charts = new Charts(redraw, go, (readings) => {
      this.#readings = readings;
      this.#table.update(this.#model, readings);
    });
  }

  /** `asked` is what the address names, and `key` is that place's key if the grid has it. */
  update(model, key, asked) {
    const entry = model.entries.get(key);
    this.#model = model;
    if (!entry || key !== this.#key) this.#clear(entry ? key : null);
    byId("unchoose").hidden = !asked;
    byId("detail").classList.toggle("open", Boolean(asked));
    if (!entry) {
      const hint = asked ? `No bus or branch “${asked}” is known.` : "Its history and readings appear here.";
      show(byId("chosen"), "Choose a bus or a branch");
      show(byId("values"), html("p", { class: asked ? "caution" : "faint" }, hint));
      return;
    }
    const values = QUANTITIES.filter((q) => applies(entry, q)).flatMap((q) => value(model, entry, q));
    // The rating follows the loading, which a rated branch has first.
    values.splice(2, 0, ...ratings(entry));
    const title = `${entry.to_bus == null ? "Bus" : "Branch"} ${place(entry)}`;
    const ends = entry.to_bus != null && model.nameOf({ ...entry, name: null });
    show(byId("chosen"), title, entry.name && [" · ", html("bdi", {}, entry.name)]);
    show(
      byId("values"),
      ends && html("p", { class: "faint" }, ends),
      html("dl", {}, values, positions(entry)),
      remarks(model, entry),
    );
    if (this.#readings) this.#table.update(model, this.#readings);
    if (model.lostFor == null) this.#charts.update(model);
  }

  #clear(key) {
    this.#key = key;
    this.#readings = null;
    this.#charts.clear(key);
    this.#table.clear();
  }
}
