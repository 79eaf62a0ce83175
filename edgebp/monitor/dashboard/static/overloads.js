// The list of branches that are over their ratings, the worst first.

import { byId, html, show, table } from "./dom.js";
import { amount, count, MW, PERCENT, place } from "./format.js";
import { keyOf } from "./model.js";

const MOST_LISTED = 8;

function row(model, branch) {
  const link = html("a", { href: `#${keyOf(branch)}` }, place(branch));
  return html(
    "tr",
    {},
    html("td", {}, link, " ", html("bdi", {}, model.nameOf(branch))),
    html("td", {}, amount(Math.abs(branch.flow_mw), MW)),
    html("td", { class: "alarm" }, amount(branch.loading_percent, PERCENT)),
  );
}

export function showOverloads(model) {
  const { overloaded } = model;
  const more = overloaded.length - MOST_LISTED;
  const rows = overloaded.slice(0, MOST_LISTED).map((branch) => row(model, branch));
  byId("overload-key").hidden = !model.overloads;
  byId("overloads").parentNode.hidden = !rows.length;
  show(
    byId("overloads"),
    table(["Branch", "Flow", "Loading"], rows),
    more > 0 && html("p", { class: "faint" }, `and ${count(more)} more`),
  );
}
