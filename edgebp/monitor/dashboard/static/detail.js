// The chosen bus or branch: its values now, its charts, and its readings.

import { Chart, Z95 } from "./chart.js";
import { byId, html, show } from "./dom.js";
import { age, amount, fixed, place } from "./format.js";
import { AMPERES, DEGREES, KILOVOLTS, MVAR, MW, PER_UNIT, PERCENT } from "./format.js";
import { about, estimatedTaps, openEnd, quality } from "./model.js";
import { readingsTable } from "./readings.js";
import { get } from "./requests.js";

// One that is `filed` needs a base voltage or a rating. A `strict` one never shows a guess.
const FILED = { filed: true, strict: true };
const QUANTITIES = [
  { field: "angle_deg", std: "std_deg", name: "Angle", ...DEGREES },
  { field: "voltage_pu", std: "std_pu", name: "Voltage", ...PER_UNIT },
  { field: "voltage_kv", std: "std_kv", name: "Line voltage", ...KILOVOLTS, ...FILED },
  { field: "injection_mw", std: "injection_std_mw", name: "Injection", ...MW, strict: true },
  {
    field: "injection_mvar",
    std: "injection_std_mvar",
    name: "Reactive injection",
    ...MVAR,
    strict: true,
  },
  { field: "loading_percent", name: "Loading", ...PERCENT, ...FILED },
  { field: "current_a", name: "Current", ...AMPERES, ...FILED },
  { field: "to_current_a", name: "Current, far end", ...AMPERES, ...FILED },
  { field: "flow_mw", std: "std_mw", name: "Flow", ...MW },
  { field: "flow_mvar", std: "std_mvar", name: "Reactive flow", ...MVAR },
  { field: "to_flow_mw", name: "Flow, far end", ...MW },
  { field: "to_flow_mvar", name: "Reactive, far end", ...MVAR },
  { field: "loss_mw", name: "Loss", ...MW, digits: 2 },
  { field: "loss_mvar", name: "Reactive loss", ...MVAR, digits: 2 },
];

function applies(entry, { field, filed }) {
  if (field === "loading_percent") return entry.rated;
  return filed ? entry[field] != null : field in entry;
}

function value(whole, quantity) {
  const entry = about(whole, quantity.field);
  const style = { class: quality(entry), "data-field": quantity.field };
  if (quantity.strict && !(entry.observable && entry[quantity.field] != null)) {
    if (entry.live) style.class = "unobservable";
    return [html("dt", {}, quantity.name), html("dd", style, "unknown")];
  }
  entry.std_kv = (entry.std_pu * entry.voltage_kv) / entry.voltage_pu;
  const over = quantity.field === "loading_percent" && entry.live && entry.overloaded;
  const off = quantity.field === "voltage_pu" && entry.live && entry.voltage_limit;
  const margin = entry.observable && entry[quantity.std] > 0 ? Z95 * entry[quantity.std] : null;
  // Enough digits to show the margin, within reason.
  const needed = margin > 1e-9 ? 1 - Math.floor(Math.log10(margin)) : 0;
  const digits = Math.min(Math.max(quantity.digits, needed), 6);
  return [
    html("dt", {}, quantity.name),
    html(
      "dd",
      over || off ? { ...style, class: "alarm" } : style,
      amount(entry[quantity.field], { ...quantity, digits }),
      entry.observable || !whole.observable ? null : " ?",
      over && " overloaded",
      off && ` ${off}`,
      needed !== 0 || margin >= 1 ? html("small", {}, ` ± ${fixed(margin, digits)} (95%)`) : null,
    ),
  ];
}

function positions(entry) {
  const { taps = [], shunts = [], live, voltage_limits_pu: limits } = entry;
  const pair = (name, text) => [html("dt", {}, name), html("dd", { class: live ? null : "old" }, text)];
  return [
    ...(limits ? pair("Voltage limits", `${fixed(limits[0], 3)} to ${amount(limits[1], PER_UNIT)}`) : []),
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
  else if (!entry.observable)
    say("unobservable", "? Unobservable: this rests on pseudo-measurements.");
  const owner = model.owners.get(entry.bus);
  if (entry.live && owner && owner.name !== entry.agent) {
    say(
      "caution",
      `◆ From ${entry.agent}, which stands in for ${owner.name} without its readings.`,
    );
  } else if (entry.live) {
    const injected = "injection_mw" in entry ? " A load is a negative injection." : "";
    const sign = entry.to_bus == null ? injected : ` Positive leaving bus ${entry.bus}.`;
    say("faint", `Live from ${entry.agent}.${sign}`);
  }
  return said;
}

export class Detail {
  #key = null;
  #model = null;
  #readings = null;
  #charts = new Map();
  #busy = false;

  update(model, key) {
    const entry = model.entries.get(key);
    this.#model = model;
    if (!entry || key !== this.#key) this.#clear(entry ? key : null);
    byId("unchoose").hidden = !entry;
    if (!entry) {
      show(byId("chosen"), "Choose a bus or a branch");
      show(byId("values"), html("p", { class: "faint" }, "Its history and readings appear here."));
      return;
    }
    const values = QUANTITIES.filter((q) => applies(entry, q)).flatMap((q) => value(entry, q));
    const title = `${entry.to_bus == null ? "Bus" : "Branch"} ${place(entry)}`;
    const ends = entry.to_bus != null && model.nameOf({ ...entry, name: null });
    show(byId("chosen"), title, entry.name && [" · ", html("bdi", {}, entry.name)]);
    show(
      byId("values"),
      ends && html("p", { class: "faint" }, ends),
      html("dl", {}, values, positions(entry)),
      remarks(model, entry),
    );
    if (this.#readings) show(byId("readings"), readingsTable(model, this.#readings));
    if (model.lostFor == null) this.#fetch();
  }

  #clear(key) {
    this.#key = key;
    this.#readings = null;
    this.#charts.forEach((chart) => chart.remove());
    this.#charts.clear();
    show(byId("readings"));
  }

  async #fetch() {
    if (this.#busy) return;
    const key = this.#key;
    this.#busy = true;
    const answer = await get(`detail/${key}`).catch(() => null);
    this.#busy = false;
    if (!answer || key !== this.#key) return;
    this.#readings = answer.readings;
    show(byId("readings"), readingsTable(this.#model, answer.readings));
    const times = answer.history.age_s.map((seconds) => answer.time - seconds);
    for (const quantity of QUANTITIES.filter(({ field }) => field in answer.history)) {
      if (!this.#charts.has(quantity))
        this.#charts.set(quantity, new Chart(byId("charts"), quantity));
      this.#charts.get(quantity).draw(times, answer.history[quantity.field]);
    }
  }
}
