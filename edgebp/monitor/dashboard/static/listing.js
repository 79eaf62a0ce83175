// Every bus or branch as a table. It opens with the worst first, and any heading sorts it.

import { gravity, known, troubles } from "./attention.js";
import { byId, html, show } from "./dom.js";
import { figure, margin, PER_UNIT, PERCENT, place } from "./format.js";
import { about, keyOf, quality, stdOf } from "./model.js";
import { Rows } from "./rows.js";

const MOST_ROWS = 300;
const QUIET = { old: "not live", forecast: "on forecasts", unobservable: "unobservable" };
const byName = new Intl.Collator("en", { numeric: true }).compare;
const inTurn = (a, b) => a.map((each, at) => each - b[at]).find(Boolean) ?? 0;
const WORST_FIRST = { title: "State", descending: true };

// A title is followed by the unit of most rows. `share` places a value on a bar that ends at its
// limit, or runs between its limits. A `banded` one has its band even where it rests on readings.
const between = (v, { voltage_limits_pu: [low, high] }) => (v - low) / (high - low);
const FIGURES = {
  buses: [
    { field: "voltage_pu", notation: PER_UNIT, share: between },
    { field: "voltage_pu", needs: "voltage_kv", kind: "volts" },
    { title: "Inj.", field: "injection_mw", kind: "injection" },
    { field: "injection_mvar", kind: "q_injection" },
    { title: "Angle", field: "angle_deg", kind: "angle" },
  ],
  branches: [
    {
      title: "Loading",
      field: "loading_percent",
      notation: PERCENT,
      banded: true,
      share: (percent, _, model) => percent / model.loading_limit_percent,
    },
    { title: "Flow", field: "flow_mw", kind: "flow", signless: true },
    { field: "flow_mvar", kind: "q_flow", signless: true },
    { field: "current_a", kind: "current", banded: true },
  ],
};

function bar(share) {
  const meter = { value: share, "aria-hidden": true, class: share < 0 || share > 1 ? "out" : null };
  return html("meter", meter);
}

function figures(model, { title = "", field, needs, kind, notation, share, signless, banded }) {
  const usual = notation ?? model.usual[kind] ?? model.kinds[kind] ?? { unit: " kV" };
  const own = (entry) => notation ?? model.notation(kind, entry);
  const value = (entry) => (own(entry) ? known(entry, field) : null);
  return {
    title: `${title} ${usual.unit.trim()}`.trim(),
    value: (entry) => {
      if (value(entry) == null) return null;
      return needs ? entry[needs] : signless ? Math.abs(value(entry)) : value(entry);
    },
    cell: (entry) => {
      if (value(entry) == null) return entry.live && entry[needs ?? field] != null ? "?" : "–";
      const { forecast } = about(entry, field);
      const half = (forecast || banded) && margin(stdOf(entry, field), own(entry));
      return [
        share && bar(share(value(entry), entry, model)),
        html(
          "span",
          { class: forecast ? "forecast" : null },
          `${forecast ? "≈" : ""}${figure(value(entry), own(entry))}`,
          half && html("small", {}, ` ± ${half}`),
          own(entry).unit !== usual.unit && own(entry).unit,
        ),
      ];
    },
  };
}

function columns(model, table) {
  const found = troubles(model);
  const wrong = (entry) => found.get(keyOf(entry)) ?? [];
  const link = (entry) => html("a", { href: `#${keyOf(entry)}` }, place(entry));
  const kind = (entry) => {
    const supply = table === "buses" && model.supplies.has(entry.bus);
    const word = entry.transformer ? " transformer" : supply && " supply";
    return word && html("small", { class: "faint" }, word);
  };
  const given = FIGURES[table].filter(({ field, needs }) =>
    model[table].some((entry) => entry[needs ?? field] != null),
  );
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
      value: (entry) => gravity(model, entry, wrong(entry)[0]),
      compare: inTurn,
      cell: (entry) =>
        wrong(entry).length
          ? html("span", { class: wrong(entry)[0].style }, wrong(entry).map((t) => t.text).join(", "))
          : html("span", { class: "faint" }, QUIET[quality(entry)]),
    },
    ...given.map((each) => figures(model, each)),
  ].filter(Boolean);
}

/** What has no value comes last, either way. */
function sorted(entries, { value, text, compare = text ? byName : (a, b) => a - b }, descending) {
  return entries
    .map((entry) => [value(entry), entry])
    .sort(([a], [b]) =>
      a == null || b == null ? (a == null) - (b == null) : compare(a, b) * (descending ? -1 : 1),
    )
    .map(([, entry]) => entry);
}

export class Listing {
  #table = null; // null while the diagram is shown
  #orders = { buses: WORST_FIRST, branches: WORST_FIRST };
  #scrolled = { buses: 0, branches: 0 };
  #rows;
  #redraw;

  constructor(redraw) {
    this.#redraw = redraw;
    this.#rows = new Rows(byId("listing"), MOST_ROWS, keyOf, redraw);
    byId("views").addEventListener("click", ({ target }) => target.value && this.open(target.value));
    byId("listing").addEventListener("click", ({ target }) => {
      if (!target.matches("th button")) return;
      const order = this.#orders[this.#table];
      const descending = target.value === order.title ? !order.descending : !("text" in target.dataset);
      this.#orders[this.#table] = { title: target.value, descending };
      this.#rows.release();
      redraw();
    });
  }

  /** A table opens as it was left, since choosing one of its rows leaves it for the diagram. */
  open(view) {
    const table = view === "diagram" ? null : view;
    if (table === this.#table) return;
    if (this.#table) this.#scrolled[this.#table] = byId("listing").scrollTop;
    this.#table = table;
    for (const button of byId("views").children)
      button.setAttribute("aria-pressed", button.value === view);
    byId("listing").hidden = !table;
    if (!table) return;
    this.#rows.release();
    this.#redraw();
    byId("listing").scrollTop = this.#scrolled[table];
  }

  update(model, chosen) {
    if (!this.#table) return;
    const order = this.#orders[this.#table];
    const all = columns(model, this.#table);
    const by = all.find(({ title }) => title === order.title) ?? all[0];
    const entries = this.#rows.arrange(sorted(model[this.#table], by, order.descending));
    const side = ({ text, left }) => (text || left ? "text" : null);
    const sort = order.descending ? "descending" : "ascending";
    const heading = (column) =>
      html(
        "th",
        { class: side(column), "aria-sort": column === by ? sort : null },
        html("button", { value: column.title, "data-text": column.text ? "" : null }, column.title),
      );
    const row = (entry) =>
      html(
        "tr",
        {
          "data-row": keyOf(entry),
          "aria-current": keyOf(entry) === chosen || null,
          class: entry.gone ? "old" : null,
        },
        all.map((column) => html("td", { class: side(column) }, column.cell(entry))),
      );
    show(
      byId("listing"),
      html(
        "table",
        {},
        html("thead", {}, html("tr", {}, all.map(heading))),
        html("tbody", {}, entries.map(row)),
      ),
      this.#rows.button(),
    );
  }
}
