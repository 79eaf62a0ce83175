// The banner and the tab's title: the verdict, or the outage that leaves it no meaning.

import { byId, html, show } from "./dom.js";

const VERDICTS = {
  good: ["●", "good"],
  settling: ["◐", "caution"],
  suspect: ["▲", "alarm"],
};
const OUTAGES = {
  broker: "No broker",
  fleet: "No fleet",
  readings: "No readings",
  meters: "Meters stopped",
  coverage: "Coverage lost",
  agents: "Agents missing",
  sources: "Source failed",
  rejected: "Meter rejected",
};

/** One line, so that the diagram below does not move as reasons come and go. */
export function showBanner({ verdict, reasons, diagnosis, outages, listening, lostFor, agents }) {
  const banner = byId("verdict");
  const [total] = outages.filter((outage) => outage.total);
  const lost = outages.map(({ text }) => text);
  const [first, second] = lostFor == null ? diagnosis : [];
  const rivals = second?.fault === first?.fault ? " Other causes fit too." : " And more.";
  banner.title = [...lost, first?.text, ...reasons].filter(Boolean).join("\n");
  if (total) {
    banner.className = "lost";
    show(banner, html("strong", {}, `▲ ${OUTAGES[total.outage]}`), lost.join(" "));
  } else if (listening && !agents.some((agent) => agent.current)) {
    banner.className = "";
    show(banner, html("strong", { class: "faint" }, "○ Listening"), "The agents have yet to be heard.");
  } else {
    const partial = verdict === "good" && lost.length > 0;
    const [mark, style] = partial ? ["▲", "caution"] : (VERDICTS[verdict] ?? ["○", "faint"]);
    const word = `${mark} ${partial ? "Good, but" : (verdict ?? "unknown")}`;
    const cause = first && html("b", {}, first.text, second && rivals, " ");
    const outage = lost.length > 0 && html("b", {}, lost.join(" "), " ");
    banner.className = partial ? "partial" : (verdict ?? "");
    // Only under `suspect` does the cause matter more than what is lost.
    const causes = verdict === "suspect" ? [cause, outage] : [outage, cause];
    show(banner, html("strong", { class: style }, word), causes, reasons.join(" "));
  }
}

/** Mark the tab's title, and return what is wrong at present in a few words, or null. */
export function showTitle(model) {
  const outage = OUTAGES[model.outages[0]?.outage];
  const alarms = model.overloaded.length + model.offLimits.length;
  const suspect = model.verdict === "suspect" || model.suspects.length > 0;
  const words = model.lostFor != null ? "No answer" : (outage ?? (suspect ? "Suspect" : alarms ? "Alarms" : null));
  const news = model.ended ? null : words;
  document.title = `${news ? "▲ " : ""}${news && outage ? `${outage} · ` : ""}${model.grid ?? "edgebp"} · edgebp`;
  return news;
}
