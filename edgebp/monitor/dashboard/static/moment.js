// The moment that the page shows: now, or the past time that its address names as `?at=`.

import { byId, html, show } from "./dom.js";
import { get } from "./requests.js";
import { dated, fromIso, iso, timeOf } from "./times.js";

function named() {
  const text = new URLSearchParams(location.search).get("at");
  return text && Number.isFinite(Number(text)) ? Number(text) : null;
}

export class Moment {
  /** The time that is asked for, and the stored state for it once that has come. */
  at = null;
  state = null;
  #fetched = null;
  #failed = false;
  #busy = false;

  constructor(redraw) {
    this.redraw = redraw;
    addEventListener("popstate", redraw);
    byId("slider").addEventListener("input", ({ target }) =>
      this.go(target.value === target.max ? null : Number(target.value)),
    );
    byId("when").addEventListener("change", ({ target }) => target.value && this.go(fromIso(target.value)));
    byId("earlier").addEventListener("click", () => this.#step(-1));
    byId("later").addEventListener("click", () => this.#step(1));
    byId("to-now").addEventListener("click", () => this.go(null));
  }

  /** Go to a time, or with null to the present. */
  go(time) {
    const address = `${location.pathname}${time == null ? "" : `?at=${time}`}${location.hash}`;
    // Leaving the present is one step of the browser's history, however far a slider is dragged.
    history[(time == null) === (named() == null) ? "replaceState" : "pushState"](null, "", address);
    this.redraw();
  }

  async #step(step) {
    const from = timeOf(this.state ?? this.live);
    const found = await get(`past?at=${from}&step=${step}`).catch(() => null);
    if (found) this.go(timeOf(found));
  }

  /** Take the present state, and fetch the past one if the address has changed. */
  update(live) {
    this.live = live;
    this.at = named() ?? live.ended;
    if (this.at == null) this.state = this.#fetched = null;
    else this.#fetch();
  }

  async #fetch() {
    const wanted = JSON.stringify([this.at, this.live.store.id]);
    if (this.#busy || wanted === this.#fetched) return;
    this.#busy = true;
    const state = await get(`past?at=${this.at}`).catch(() => null);
    this.#busy = false;
    this.#failed = !state;
    if (!state || this.at == null) return;
    [this.state, this.#fetched] = [state, wanted];
    this.redraw();
  }

  /** Draw the controls, and the strip that marks the past. `news` is what is wrong at present. */
  show(news) {
    const { live, state, at } = this;
    const [first, last] = [Math.floor(live.store.first ?? timeOf(live)), Math.ceil(live.ended ?? timeOf(live))];
    const [slider, when] = [byId("slider"), byId("when")];
    Object.assign(slider, { min: first, max: last });
    if (!slider.matches(":active")) slider.value = at ?? last;
    slider.setAttribute("aria-valuetext", at == null ? "now" : dated(at));
    if (when !== document.activeElement) when.value = iso(at ?? timeOf(live));
    byId("later").disabled = !state?.moment.next;
    byId("past").hidden = at == null;
    byId("to-now").hidden = named() == null;
    show(byId("to-now"), live.ended ? "To the end" : "Back to now");
    if (at != null) show(byId("past-words"), this.#words(), news && html("b", {}, ` Now: ▲ ${news}`));
  }

  #words() {
    const { live, state, at } = this;
    if (this.#failed) return `The state of ${dated(at)} cannot be had, and is not what is shown.`;
    if (!state) return `Fetching ${dated(at)}…`;
    const shown = html("b", {}, dated(timeOf(state)));
    if (state.moment.gap) return [`Nothing was recorded at ${dated(at)}. This is `, shown, "."];
    return [at === live.ended ? "The run has ended. This is " : "The past: ", shown, "."];
  }
}
