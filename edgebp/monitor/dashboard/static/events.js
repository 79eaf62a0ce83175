// The event log, the newest first. Each event links to its time and its place.

import { byId, html, show } from "./dom.js";
import { count } from "./format.js";
import { keyOf } from "./model.js";
import { get } from "./requests.js";
import { isAimedAt } from "./rows.js";
import { clock, day, timeOf } from "./times.js";

const MOST_KEPT = 1000; // of those that have come by themselves

function style({ event, verdict, state, cleared, connected }) {
  if (verdict === "suspect" || cleared === false || connected === false) return "alarm";
  if (["switching", "step", "watcher", "plan"].includes(event)) return "caution";
  return event === "agent" && state !== "online" ? "caution" : null;
}

function rows(events, at) {
  return events.flatMap((entry, i) => {
    const [time, kind] = [timeOf(entry), style(entry)];
    const href = `?at=${time}#${entry.bus == null ? "" : keyOf(entry)}`;
    const words = html(
      "span",
      { class: !kind && entry.event === "verdict" ? "faint" : null },
      kind && html("span", { class: kind }, "▲ "),
      entry.text,
    );
    const link = html("a", { href, "aria-current": time === at ? "time" : null }, html("time", {}, clock(time)), words);
    const first = i === 0 || day(timeOf(events[i - 1])) !== day(time);
    return [first && html("li", { class: "day" }, day(time)), html("li", {}, link)];
  });
}

export class Events {
  #list = byId("events");
  #events = [];
  #more = false;
  #source = null; // the store and the filter that they are from
  #count = 0; // the server's, when the newest were fetched
  #until = null; // the time at which the list ends, if it has left the present
  #sought = null; // the last time that the list was brought to
  #drawn = null;
  #busy = false;

  constructor(redraw) {
    this.redraw = redraw;
    byId("with-verdicts").addEventListener("change", redraw);
    byId("newest").addEventListener("click", () => {
      this.#source = null;
      redraw();
    });
    this.#list.addEventListener("click", ({ target }) => {
      if (target.matches("button.more")) this.#load(`before=${this.#events.at(-1).number}`, (page) => this.#append(page));
    });
  }

  /** `live` is the present state, and `at` the past time that is shown, if any. */
  update(live, at) {
    const source = JSON.stringify([live.store.id, byId("with-verdicts").checked]);
    const read = this.#list.scrollTop > 0 || isAimedAt(this.#list);
    if (source !== this.#source) {
      this.#events = [];
      this.#load("", (page) => this.#replace(page, null, live, source));
    } else if (at !== this.#sought && !this.#busy) {
      this.#sought = at;
      if (!this.#reaches(at))
        this.#load(at == null ? "" : `until=${at}`, (page) => this.#replace(page, at, live, source));
    } else if (live.events !== this.#count && this.#until == null && !read) {
      this.#load("", (page) => this.#prepend(page, live));
    }
    const unseen = live.events - this.#count;
    byId("newest").hidden = this.#until == null && !(read && unseen > 0);
    show(byId("newest"), this.#until == null ? `${count(unseen)} new` : "To the newest");
    this.#draw(at);
  }

  /** Whether the list has the events around a time, or with null the newest. */
  #reaches(time) {
    if (this.#until != null && (time == null || time > this.#until)) return false;
    return time == null || !this.#more || time >= timeOf(this.#events.at(-1));
  }

  async #load(query, take) {
    if (this.#busy) return;
    this.#busy = true;
    const but = byId("with-verdicts").checked ? "" : "verdict";
    const page = await get(`events?but=${but}&${query}`).catch(() => null);
    this.#busy = false;
    if (!page) return;
    take({ ...page, events: page.events.toReversed() });
    this.redraw();
  }

  #replace({ events, more }, until, live, source) {
    [this.#events, this.#more, this.#until, this.#count, this.#source] = [events, more, until, live.events, source];
    this.#list.scrollTop = 0;
  }

  #prepend({ events, more }, live) {
    const last = events.at(-1)?.number;
    // If the page does not reach back to what is listed, some between them would be missing.
    const joins = more && last <= this.#events[0]?.number;
    const all = [...events, ...(joins ? this.#events.filter(({ number }) => number < last) : [])];
    this.#more = all.length > MOST_KEPT || (joins ? this.#more : more);
    [this.#events, this.#count] = [all.slice(0, MOST_KEPT), live.events];
  }

  #append({ events, more }) {
    [this.#events, this.#more] = [[...this.#events, ...events], more];
  }

  #draw(at) {
    const drawn = [this.#events, at, this.#events[0] && clock(timeOf(this.#events[0]))];
    if (drawn.every((each, i) => each === this.#drawn?.[i])) return;
    this.#drawn = drawn;
    show(
      this.#list,
      html("ul", {}, rows(this.#events, at)),
      this.#more && this.#events.length > 0 && html("button", { class: "more" }, "Show earlier events"),
    );
  }
}
