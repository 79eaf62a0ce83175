// The lists of branches and buses that are likely past their limits, the worst first.

import { known } from "./attention.js";
import { byId, html, show, table } from "./dom.js";
import { amount, banded, chance, PERCENT, place } from "./format.js";
import { keyOf } from "./model.js";
import { Rows } from "./rows.js";

const MOST_LISTED = 8;

/** An alarm that can no longer be judged must not read as one that has ended. */
function gone(model, alarm) {
  const entry = model.entries.get(keyOf(alarm));
  const field = alarm.to_bus == null ? "voltage_pu" : "loading_percent";
  return entry && known(entry, field) != null ? "ended" : "unknown";
}

function row(model, alarm) {
  const link = html("a", { href: `#${keyOf(alarm)}` }, place(alarm));
  const notation = alarm.to_bus == null ? model.notation("voltage", alarm) : PERCENT;
  const forecast = alarm.basis === "forecast";
  return html(
    "tr",
    { class: alarm.gone ? "old" : null },
    html(
      "td",
      {},
      link,
      " ",
      html("bdi", {}, model.nameOf(alarm)),
      forecast && html("div", { class: "forecast where" }, "on forecasts"),
    ),
    html(
      "td",
      { class: alarm.gone ? null : "alarm" },
      forecast && "≈",
      banded(alarm.value, alarm.std, notation),
    ),
    html("td", {}, amount(alarm.limit, notation)),
    html("td", {}, alarm.gone ? gone(model, alarm) : chance(alarm.probability)),
  );
}

export class Alarms {
  #lists;

  constructor(redraw) {
    const rows = (id) => [id, new Rows(byId(id), MOST_LISTED, keyOf, redraw)];
    this.#lists = new Map(["overloads", "voltage-alarms"].map(rows));
  }

  update(model) {
    byId("overload-key").hidden = !model.overloads;
    this.#show("overloads", ["Branch", "Loading"], model, model.overloaded);
    this.#show("voltage-alarms", ["Bus", "Voltage"], model, model.offLimits);
  }

  #show(id, headings, model, alarms) {
    const list = this.#lists.get(id);
    const rows = list.arrange(alarms).map((alarm) => row(model, alarm));
    byId(id).parentNode.hidden = !rows.length;
    show(byId(id), table([...headings, "Limit", "Likely"], rows), list.button());
  }
}
