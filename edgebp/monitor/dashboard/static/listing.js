// Every bus or branch as a table. It opens with what is wrong, and any heading sorts it.

import { known, troubles } from "./attention.js";
import { byId, html, show } from "./dom.js";
import { AMPERES, count, DEGREES, fixed, KILOVOLTS, MW, PER_UNIT, place } from "./format.js";
import { keyOf, quality } from "./model.js";

const MOST_ROWS = 300;
const QUIET = { old: "not live", unobservable: "unobservable" };
const byName = new Intl.Collator("en", { numeric: true }).compare;

/** `share` places a value on a bar that ends at its limit, or runs between its limits. */
const FIGURES = {
  buses: [
    { title: "p.u.", field: "voltage_pu", ...PER_UNIT, share: (v, [lo, hi]) => (v - lo) / (hi - lo) },
    { title: "kV", field: "voltage_kv", ...KILOVOLTS },
    { title: "Inj. MW", field: "injection_mw", ...MW },
    { title: "Mvar", field: "injection_mvar", ...MW },
    { title: "Angle °", field: "angle_deg", ...DEGREES },
  ],
  branches: [
    { title: "Loading %", field: "loading_percent", digits: 1, share: (percent) => percent / 100 },
    { title: "Flow MW", field: "flow_mw", ...MW, signless: true },
    { title: "Mvar", field: "flow_mvar", ...MW, signless: true },
    { title: "A", field: "current_a", ...AMPERES },
  ],
};

function bar(share) {
  const meter = { value: share, "aria-hidden": true, class: share < 0 || share > 1 ? "out" : null };
  return html("meter", meter);
}

function figure({ title, field, digits, share, signless }) {
  const value = (entry) => known(entry, field);
  return {
    title,
    value: (entry) => (signless && value(entry) ? Math.abs(value(entry)) : value(entry)),
    cell: (entry) => {
      if (value(entry) == null) return entry.live && entry[field] != null ? "?" : "–";
      return [share && bar(share(value(entry), entry.voltage_limits_pu)), fixed(value(entry), digits)];
    },
  };
}

function columns(model, table) {
  const found = troubles(model);
  const wrong = (entry) => found.get(keyOf(entry)) ?? [];
  const link = (entry) => html("a", { href: `#${keyOf(entry)}` }, place(entry));
  const kind = (entry) => entry.transformer && html("small", { class: "faint" }, " transformer");
  const given = FIGURES[table].filter(({ field }) => model[table].some((e) => e[field] != null));
  return [
    {
      title: table === "buses" ? "Bus" : "Branch",
      text: true,
      value: keyOf,
      cell: (entry) => [link(entry), kind(entry)],
    },
    model.named && {
      title: "Name",
      text: true,
      value: (entry) => model.nameOf(entry),
      cell: (entry) => html("bdi", {}, model.nameOf(entry)),
    },
    {
      title: "State",
      left: true,
      value: (entry) => wrong(entry)[0]?.rank ?? (quality(entry) in QUIET ? 0.5 : 0),
      cell: (entry) =>
        wrong(entry).length
          ? html("span", { class: wrong(entry)[0].style }, wrong(entry).map((t) => t.text).join(", "))
          : html("span", { class: "faint" }, QUIET[quality(entry)]),
    },
    ...given.map(figure),
  ].filter(Boolean);
}

/** What has no value comes last, either way. */
function sorted(entries, { value, text }, descending) {
  const compare = text ? byName : (a, b) => a - b;
  return entries
    .map((entry) => [value(entry), entry])
    .sort(([a], [b]) =>
      a == null || b == null ? (a == null) - (b == null) : compare(a, b) * (descending ? -1 : 1),
    )
    .map(([, entry]) => entry);
}

export class Listing {
  #table = null; // null while the diagram is shown
  #order = { title: "State", descending: true };
  #model = null;

  constructor() {
    byId("views").addEventListener("click", ({ target }) => target.value && this.open(target.value));
    byId("listing").addEventListener("click", ({ target }) => {
      if (!target.matches("th button")) return;
      const again = target.value === this.#order.title;
      const descending = again ? !this.#order.descending : !("text" in target.dataset);
      this.#order = { title: target.value, descending };
      this.update(this.#model);
    });
  }

  open(view) {
    this.#table = view === "diagram" ? null : view;
    this.#order = { title: "State", descending: true };
    for (const button of byId("views").children)
      button.setAttribute("aria-pressed", button.value === view);
    byId("listing").hidden = !this.#table;
    this.update(this.#model);
  }

  update(model) {
    this.#model = model;
    if (!(model && this.#table)) return;
    const all = columns(model, this.#table);
    const by = all.find(({ title }) => title === this.#order.title) ?? all[0];
    const entries = sorted(model[this.#table], by, this.#order.descending);
    const side = ({ text, left }) => (text || left ? "text" : null);
    const sort = this.#order.descending ? "descending" : "ascending";
    const heading = (column) =>
      html(
        "th",
        { class: side(column), "aria-sort": column === by ? sort : null },
        html("button", { value: column.title, "data-text": column.text ? "" : null }, column.title),
      );
    const row = (entry) =>
      html(
        "tr",
        { "data-row": keyOf(entry) },
        all.map((column) => html("td", { class: side(column) }, column.cell(entry))),
      );
    const more = entries.length - MOST_ROWS;
    show(
      byId("listing"),
      html(
        "table",
        {},
        html("thead", {}, html("tr", {}, all.map(heading))),
        html("tbody", {}, entries.slice(0, MOST_ROWS).map(row)),
      ),
      more > 0 && html("p", { class: "faint" }, `and ${count(more)} more: sort to see others`),
    );
  }
}
