// The charts of the chosen bus or branch, over the span of time that the user has picked.

import { Chart } from "./chart.js";
import { byId } from "./dom.js";
import { PER_UNIT, PERCENT } from "./format.js";
import { get } from "./requests.js";
import { timeOf } from "./times.js";

const POINTS = 1500; // into which a span is cut, to tell how often it is worth fetching
const LONGEST_PAUSE_MS = 5000;

const overload = (model) => model.loading_limit_percent;
const CHARTS = {
  loading_percent: { name: "Loading", notation: PERCENT, limits: (entry, model) => [overload(model)] },
  current_a: {
    name: "Current",
    kind: "current",
    limits: ({ from_rating_a: rating }, model) => (rating ? [(rating * overload(model)) / 100] : []),
  },
  flow_mw: { name: "Flow", kind: "flow" },
  flow_mvar: { name: "Reactive flow", kind: "q_flow" },
  // It is in V or kV where the bus has a base voltage.
  voltage_pu: { name: "Voltage", kind: "volts", notation: PER_UNIT, limits: (entry) => entry.voltage_limits_pu ?? [] },
  injection_mw: { name: "Injection", kind: "injection" },
  injection_mvar: { name: "Reactive injection", kind: "q_injection" },
  angle_deg: { name: "Angle", kind: "angle" },
};

export class Charts {
  #charts = new Map();
  #asked = null;
  #askedAt = -Infinity;
  #key = null;
  #busy = false;
  #picked = false;

  /** `go` takes a time that the user clicks on, and `takeReadings` the readings at the place. */
  constructor(redraw, go, takeReadings) {
    Object.assign(this, { go, takeReadings });
    byId("span").addEventListener("change", () => {
      this.#picked = true;
      redraw();
    });
  }

  clear(key) {
    this.#key = key;
    this.#asked = null;
    this.#charts.forEach((chart) => chart.remove());
    this.#charts.clear();
    byId("span").parentElement.hidden = key == null;
  }

  async update(model) {
    const [key, span] = [this.#key, byId("span")];
    // A replay's ten minutes may pass in a second.
    if (!this.#picked && model.utc_offset_s != null) span.value = "86400";
    const at = model.moment ? timeOf(model) : null;
    const path = `detail/${key}?span=${span.value}${at == null ? "" : `&at=${at}`}`;
    const pauseMs = model.data_time ? 0 : Math.min((1000 * span.value) / POINTS, LONGEST_PAUSE_MS);
    const due = at == null && performance.now() - this.#askedAt >= pauseMs;
    if (this.#busy || (path === this.#asked && !due)) return;
    [this.#busy, this.#askedAt] = [true, performance.now()];
    const answer = await get(path).catch(() => null);
    this.#busy = false;
    if (!answer || key !== this.#key) return;
    this.#asked = path;
    this.takeReadings(answer.readings);
    const entry = model.entries.get(key);
    for (const [field, { name, kind, notation, limits }] of Object.entries(CHARTS)) {
      if (!(field in answer.history)) continue;
      if (!this.#charts.has(field)) {
        const own = (kind && model.notation(kind, entry)) ?? notation;
        this.#charts.set(field, new Chart(byId("charts"), { name, ...own }, this.go));
      }
      const { time, verdict } = answer.history;
      this.#charts.get(field).draw(time, answer.history[field], { verdict, at, limits: limits?.(entry, model) });
    }
  }
}
