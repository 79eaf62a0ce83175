// What would explain the conflicts. Causes that the readings cannot tell apart stand together.

import { byId, html, show } from "./dom.js";
import { place } from "./format.js";
import { Rows } from "./rows.js";

function cause(model, entry, at) {
  const link = html("a", { href: `#${model.find(entry) ?? ""}` }, entry.agent ?? place(entry));
  return html("p", {}, at > 0 && html("strong", {}, "Or: "), entry.text, " ", link);
}

/** A fault is known by its likeliest cause, since its number is only its place in the list. */
function identity({ causes: [first] }) {
  const fields = ["cause", "kind", "bus", "to_bus", "circuit", "meter", "agent"];
  return JSON.stringify(fields.map((field) => first[field]));
}

export class Diagnosis {
  #rows = new Rows(byId("diagnosis"), Infinity, identity);

  update(model) {
    const troubled = model.verdict === "suspect" || model.suspects.length > 0;
    const excuse = troubled && model.cannot_diagnose;
    const faults = new Map();
    for (const entry of model.lostFor == null ? model.diagnosis : [])
      faults.set(entry.fault, { causes: [...(faults.get(entry.fault)?.causes ?? []), entry] });
    const items = this.#rows.arrange([...faults.values()]).map(({ causes, gone }) =>
      html(
        "li",
        { class: gone ? "old" : null },
        causes.map((entry, at) => cause(model, entry, at)),
      ),
    );
    byId("diagnosis").parentElement.hidden = !(excuse || items.length);
    show(
      byId("diagnosis"),
      excuse ? html("p", { class: "faint" }, `None, as ${excuse}.`) : html("ol", {}, items),
    );
  }
}
