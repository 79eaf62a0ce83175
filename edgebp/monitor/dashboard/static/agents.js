// Each agent's health, with those in trouble first.

import { byId, html, show, table } from "./dom.js";
import { age, count, fixed } from "./format.js";
import { Rows } from "./rows.js";

const MOST = 200;

function health(agent) {
  if (agent.state === "unknown" || agent.gone) return ["? unknown", "faint"];
  if (agent.state === "online") {
    if (agent.passes_check === false) return ["▲ online, fails the check", "alarm"];
    if (!agent.current) return ["◐ online, not current", "caution"];
    const hosts = agent.hosts.length ? `, hosts ${agent.hosts.join(", ")}` : "";
    if (agent.verdict === "suspect") return [`▲ online, estimate suspect${hosts}`, "alarm"];
    if (agent.verdict === "settling") return [`◐ online, estimate settling${hosts}`, "caution"];
    return [`● online${hosts}`, null];
  }
  const since = agent.state === "silent" && agent.age_s != null ? ` for ${age(agent.age_s)}` : "";
  const host = agent.hosted_by ? `, hosted by ${agent.hosted_by}` : "";
  return [`◆ ${agent.state}${since}${host}`, "caution"];
}

function remark(text, kind) {
  return html("tr", { class: "remark" }, html("td", { colspan: 5, class: kind }, text));
}

function sourceRemarks({ name, type, state, problem, readings, warning }) {
  const text = `${name} (${type}): ${state}, ${problem ?? `${count(readings)} readings`}`;
  return [
    state === "ok" ? remark(text, "faint") : remark(`▲ ${text}`, "caution"),
    ...(warning ? [remark(`▲ ${name}: ${warning}`, "caution")] : []),
  ];
}

function rows(agent) {
  const [text, kind] = health(agent);
  const name = agent.buses.length
    ? html("a", { href: `#${agent.buses[0]}` }, agent.name)
    : agent.name;
  const meters = agent.state === "online" ? agent.readings : null;
  const figures = [
    count(agent.buses.length || null),
    count(meters),
    fixed(agent.messages_per_s, 0),
  ];
  return [
    html(
      "tr",
      { "data-agent": agent.name },
      html("td", {}, name),
      html("td", { class: kind }, text),
      figures.map((figure) => html("td", {}, figure)),
    ),
    ...agent.sources.slice(0, MOST).flatMap(sourceRemarks),
    ...agent.problems.slice(0, 3).map((problem) => remark(`▲ ${problem}`, "caution")),
  ];
}

function trouble({ passes_check, state, verdict, current, problems, sources }) {
  if (passes_check === false) return 5;
  if (state !== "online") return 4;
  if (verdict === "suspect") return 3;
  if (problems.length || sources.some((source) => source.state !== "ok")) return 2;
  return Number(!current || verdict === "settling");
}

export class Agents {
  constructor(redraw) {
    this.rows = new Rows(byId("agents"), MOST, ({ name }) => name, redraw);
  }

  update({ agents }) {
    const first = this.rows.arrange(agents.toSorted((a, b) => trouble(b) - trouble(a)));
    if (!first.length) return show(byId("agents"), html("p", { class: "faint" }, "None is heard."));
    show(
      byId("agents"),
      table(["Agent", "State", "Buses", "Meters", "Msg/s"], first.flatMap(rows)),
      this.rows.button(),
    );
  }
}
