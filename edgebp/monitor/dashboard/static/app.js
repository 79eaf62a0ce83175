// Asks the server for the state, over and over, and hands it to each part of the page.

import { Agents } from "./agents.js";
import { Alarms } from "./alarms.js";
import { showBanner, showTitle } from "./banner.js";
import { Detail } from "./detail.js";
import { Diagnosis } from "./diagnosis.js";
import { Diagram } from "./diagram.js";
import { byId } from "./dom.js";
import { Events } from "./events.js";
import { Listing } from "./listing.js";
import { Model } from "./model.js";
import { Moment } from "./moment.js";
import { asked, Navigation } from "./navigation.js";
import { Suspects } from "./readings.js";
import { get, Resource } from "./requests.js";
import { keepingAim } from "./rows.js";
import { Search } from "./search.js";
import { showSummary } from "./summary.js";
import { timeOf, useOffset } from "./times.js";

const POLL_MS = 400;
const PATIENCE_MS = 3000; // with no new state, after which all that is shown counts as old

const diagram = new Diagram(byId("diagram"), (key) => navigation.choose(key));
const moment = new Moment(render);
const detail = new Detail(render, (time) => moment.go(time));
const listing = new Listing(render);
const navigation = new Navigation(diagram, listing, render);
const search = new Search((key) => navigation.choose(key, true));
const lists = [Diagnosis, Alarms, Suspects, Agents].map((List) => new List(render));
const places = new Resource("places", (value) => {
  supplies = new Set(value.filter(({ reference }) => reference).map(({ bus }) => bus));
  diagram.place(value);
  render();
});
const tree = new Resource("tree", (links) => diagram.set({ links }));
const events = new Events(render);
let state;
let supplies = new Set();
let heardAt = 0;
let refused = false;

function silenceMs() {
  const silence = Date.now() - heardAt;
  if (state.ended && !refused) return null;
  // A large grid is refreshed less often.
  return refused || silence > PATIENCE_MS + state.buses.length ? silence : null;
}

function render() {
  if (!state) return;
  const silence = silenceMs();
  const present = new Model(state, supplies, silence == null ? null : silence / 1000);
  moment.update(state);
  const model = moment.state ? new Model(moment.state, supplies) : present;
  useOffset(model.utc_offset_s);
  const chosen = model.resolve(asked());
  keepingAim(() => {
    moment.show(showTitle(present));
    showBanner(model);
    showSummary(model);
    for (const list of lists) list.update(model);
    listing.update(model, chosen);
    detail.update(model, chosen, asked());
  });
  search.update(model);
  diagram.set({ model, chosen, treeShown: byId("show-tree").checked });
  navigation.update(chosen);
  if (silence != null) return;
  events.update(state, moment.at);
  const query = moment.state ? `?at=${timeOf(model)}` : "";
  places.need([model.grid, model.fingerprint, model.buses.length, model.branches.length], query);
  if (byId("show-tree").checked)
    tree.need([model.fingerprint, ...model.agents.map((agent) => agent.buses.length)], query);
}

async function poll() {
  const began = performance.now();
  try {
    const answer = await get("state");
    refused = false;
    if (answer.time !== state?.time || answer.ended) [state, heardAt] = [answer, Date.now()];
  } catch {
    refused = true;
  }
  setTimeout(poll, Math.max(POLL_MS, Math.min(performance.now() - began, 2000)));
  render();
}

byId("show-tree").addEventListener("change", render);
byId("zoom-in").addEventListener("click", () => diagram.viewport.zoom(1.5));
byId("zoom-out").addEventListener("click", () => diagram.viewport.zoom(1 / 1.5));
byId("zoom-fit").addEventListener("click", () => diagram.viewport.fit());

// A request that hangs must not leave the last values looking live.
setInterval(() => state && !refused && silenceMs() != null && render(), 500);
poll();
