// Tables of readings: the suspects of the whole grid, and all those of one bus or branch.

import { byId, html, show, table } from "./dom.js";
import { age, amount, figure, fixed, place } from "./format.js";
import { Rows } from "./rows.js";

const MOST_SUSPECTS = 8;
const MOST_READINGS = 100;

const identity = (r) => JSON.stringify([r.kind, r.bus, r.to_bus, r.circuit, r.meter]);

function row(model, reading, suspect) {
  const known = Object.hasOwn(model.kinds, reading.kind);
  const kind = known ? model.kinds[reading.kind].label : reading.kind;
  const unit = known ? model.notation(reading.kind, reading) : { unit: "", digits: 3 };
  const std = reading.std && (reading.std * (unit.factor ?? 1)).toPrecision(2);
  const name = html("a", { href: `#${model.find(reading) ?? ""}` }, `${kind} ${place(reading)}`);
  const there = model.entries.get(model.find(reading));
  const where = there && model.nameOf({ ...reading, name: there.name });
  const score = reading.testable ? fixed(reading.normalized_residual, 1) : "critical";
  const style = model.mayBeChance(reading) ? "caution" : "alarm";
  return html(
    "tr",
    { class: reading.live && !reading.gone ? null : "old" },
    html(
      "td",
      {},
      name,
      reading.meter && html("span", { class: "faint" }, ` ${reading.meter}`),
      reading.rejected && html("span", { class: "alarm" }, " rejected"),
      reading.unconfirmed && html("span", { class: "caution" }, " unconfirmed"),
      where && html("div", { class: "faint where" }, where),
    ),
    html("td", { title: `std ${std}` }, amount(reading.value, unit)),
    html("td", {}, figure(reading.residual, unit)),
    html("td", { class: suspect ? style : null }, suspect && "▲ ", score),
    html("td", {}, age(reading.age_s)),
  );
}

function listing(model, list, readings, none) {
  const suspects = new Set(model.bad_data.map(identity));
  const rows = list.arrange(readings).map((r) => row(model, r, suspects.has(identity(r))));
  if (!rows.length) return html("p", { class: "faint" }, none);
  return [table(["Reading", "Value", "Residual", "Normalized", "Age"], rows), list.button()];
}

export class Suspects {
  constructor(redraw) {
    this.rows = new Rows(byId("suspects"), MOST_SUSPECTS, identity, redraw);
  }

  update(model) {
    const none = model.buses.some((bus) => bus.live) ? "None." : "Unknown.";
    show(byId("suspects"), listing(model, this.rows, model.bad_data, none));
  }
}

/** The readings of the chosen place. Its suspects come first, and the rest keep their order. */
export class Readings {
  constructor(redraw) {
    this.rows = new Rows(byId("readings"), MOST_READINGS, identity, redraw);
  }

  update(model, readings) {
    const ranks = new Map(model.bad_data.map((reading, at) => [identity(reading), at]));
    const rank = (reading) => ranks.get(identity(reading)) ?? model.bad_data.length;
    const worstFirst = model.aged(readings).toSorted((a, b) => rank(a) - rank(b));
    show(byId("readings"), listing(model, this.rows, worstFirst, "No readings here."));
  }

  clear() {
    this.rows.release();
    show(byId("readings"));
  }
}
