// The event log, the newest first.

import { byId, html, show } from "./dom.js";
import { clock, count } from "./format.js";

const MOST = 200;

function style({ event, verdict, state, cleared, connected }) {
  if (verdict === "suspect" || cleared === false || connected === false) return "alarm";
  if (event === "switching" || (state ?? "online") !== "online") return "caution";
  return null;
}

function row(entry) {
  const title = new Date(1000 * entry.time).toString();
  const kind = style(entry);
  return html(
    "li",
    {},
    html("time", { class: "faint", title }, clock(entry.time)),
    html("span", {}, kind && html("span", { class: kind }, "▲ "), entry.text),
  );
}

export function showEvents({ events, count: total }) {
  const earlier = total - Math.min(events.length, MOST);
  show(
    byId("events"),
    html("ul", { tabindex: 0, "aria-label": "Events" }, events.slice(-MOST).reverse().map(row)),
    earlier > 0 && html("p", { class: "faint" }, `and ${count(earlier)} earlier`),
  );
}
