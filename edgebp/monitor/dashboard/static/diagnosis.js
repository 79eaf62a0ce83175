// What would explain the conflicts. Causes that the readings cannot tell apart stand together.

import { byId, html, show } from "./dom.js";
import { place } from "./format.js";

function cause(model, entry, at) {
  const link = html("a", { href: `#${model.find(entry) ?? ""}` }, entry.agent ?? place(entry));
  return html("p", {}, at > 0 && html("strong", {}, "Or: "), entry.text, " ", link);
}

export function showDiagnosis(model) {
  const troubled = model.verdict === "suspect" || model.suspects.length > 0;
  const excuse = troubled && model.cannot_diagnose;
  const faults = new Map();
  for (const entry of model.lostFor == null ? model.diagnosis : [])
    faults.set(entry.fault, [...(faults.get(entry.fault) ?? []), entry]);
  const items = [...faults.values()].map((causes) =>
    html(
      "li",
      {},
      causes.map((entry, at) => cause(model, entry, at)),
    ),
  );
  byId("diagnosis").parentElement.hidden = !(excuse || items.length);
  show(
    byId("diagnosis"),
    excuse ? html("p", { class: "faint" }, `None, as ${excuse}.`) : html("ol", {}, items),
  );
}
