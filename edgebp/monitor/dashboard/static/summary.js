// The top of the page: the fleet in a few figures, and whatever casts doubt on the rest.

import { known } from "./attention.js";
import { byId, html, show } from "./dom.js";
import { age, count } from "./format.js";
import { clock, timeOf } from "./times.js";

function figure(id, name, text, alert, title) {
  const value = html("dd", { id, class: alert || null, title }, alert && "▲ ", text);
  return html("div", {}, html("dt", {}, name), value);
}

function share(id, name, items, good, heard) {
  const some = items.filter(good).length;
  const text = heard ? `${count(some)} of ${count(items.length)}` : "–";
  return figure(id, name, text, heard && some < items.length && "caution");
}

/** A loading that is not known is never counted as low. */
function overloads({ overloads: { rated, unknown }, overloaded, lostFor }) {
  if (lostFor != null || unknown === rated) return figure("overloaded", "Overloads", "unknown");
  const text = count(overloaded.length) + (unknown ? ` (${count(unknown)} unknown)` : "");
  const title = `of ${count(rated)} rated branches`;
  return figure("overloaded", "Overloads", text, overloaded.length > 0 && "alarm", title);
}

function voltages({ buses, offLimits }) {
  const seen = buses.some((bus) => known(bus, "voltage_pu") != null);
  const text = seen ? count(offLimits.length) : "unknown";
  const title = "likely to be outside their limits";
  return figure("off-limits", "Voltage alarms", text, offLimits.length > 0 && "alarm", title);
}

/** How many buses rest on readings, on forecasts and on nothing. */
function basis({ basis: { buses, branches } }) {
  const words = ({ readings, forecast, none }) =>
    `${count(readings)} on readings, ${count(forecast)} on forecasts, ${count(none)} on nothing`;
  const text = [buses.readings, buses.forecast, buses.none].map(count).join(" · ");
  const title = `Buses: ${words(buses)}\nBranches: ${words(branches)}`;
  return figure("basis", "Read · forecast · none", text, buses.none > 0 && "caution", title);
}

function figures(model) {
  const { agents, buses, chi_square: test, convergence, connected, suspects } = model;
  const open = model.branches.filter((branch) => branch.closed === false).length;
  const tested = test?.degrees_of_freedom > 0;
  const heard = buses.some((bus) => bus.live);
  const ac = buses.some((bus) => "voltage_pu" in bus);
  return [
    share("online", "Agents online", agents, (agent) => agent.state === "online", connected),
    model.forecasts && heard
      ? basis(model)
      : share("observable", "Buses observable", buses, (bus) => bus.live && bus.observable, heard),
    figure("open", "Branches open", heard ? count(open) : "–"),
    model.overloads && overloads(model),
    ac && voltages(model),
    figure(
      "flagged",
      "Suspects",
      heard ? count(model.flagged.length) : "–",
      suspects.length > 0 && "alarm",
    ),
    figure(
      "chi-square",
      "χ² test",
      tested ? (test.passed ? "passed" : "failed") : "–",
      tested && !test.passed && (model.verdict === "good" ? "caution" : "alarm"),
      tested
        ? `${test.value.toPrecision(4)} with ${test.degrees_of_freedom} degrees of freedom`
        : null,
    ),
    convergence &&
      figure(
        "convergence",
        ac ? "AC estimate" : "Estimate",
        convergence.state,
        convergence.state === "not converged" && "alarm",
        convergence.step == null ? null : `largest pending step ${convergence.step.toPrecision(2)}`,
      ),
  ];
}

function notices(model) {
  if (model.lostFor != null) {
    // Nothing here changes from second to second, since a screen reader repeats each change.
    return [
      `No answer from the dashboard’s server since ${clock(timeOf(model))}. All values are old.`,
    ];
  }
  return model.notices.map((text) => (model.connected ? text : `${text} All values are old.`));
}

export function showSummary(model) {
  const when = model.lostFor == null ? clock(timeOf(model)) : `${age(model.lostFor)} old`;
  show(byId("grid"), model.grid ?? "edgebp");
  show(
    byId("origin"),
    [`${model.model.toUpperCase()} estimate`, model.broker.url, when].filter(Boolean).join(" · "),
  );
  show(byId("summary"), figures(model));
  byId("ac-key").hidden = model.model !== "ac";
  const voltage = model.distribution ? "voltage" : "angle, kV or p.u.";
  show(byId("box-key"), `box: bus, ${model.model === "ac" ? voltage : "angle"}`);
  show(byId("flow-key"), `flow,${model.usual.flow.unit}`);
  show(byId("ac-key"), `+j4.2:${model.usual.q_flow.unit} the same way`);
  byId("forecast-key").hidden = !model.forecasts;
  const kind = model.connected ? null : "lost";
  show(
    byId("notices"),
    notices(model).map((text) => html("p", { class: kind }, text)),
  );
}
