// One quantity over time, with its 95% band and any truth, drawn by uPlot.

import { html } from "./dom.js";
import { clock, fixed } from "./format.js";

export const Z95 = 1.96;
const HEIGHT = 150;
const SHORTEST_SPAN_S = 30;
const [UNOBSERVABLE, TRUTH] = [4, 5]; // positions among the series

const colour =
  (name, alpha = "") =>
  () =>
    getComputedStyle(document.documentElement).getPropertyValue(name).trim() + alpha;

function options({ digits }) {
  const line = (label, name, more) => ({
    label,
    stroke: colour(name),
    width: 1.5,
    points: { show: false },
    value: (_, value) => (value == null ? "" : fixed(value, digits + 1)),
    ...more,
  });
  const edge = () => line("", "--chosen", { width: 0, class: "unlisted" });
  const axis = (more) => ({
    stroke: colour("--faint"),
    font: "11px system-ui, sans-serif",
    grid: { stroke: colour("--rule"), width: 1 },
    ticks: { show: false },
    ...more,
  });
  const ticks = (plot, values, _, __, step) => values.map((value) => fixed(value, decimals(step)));
  const least = 10 ** -digits; // so that a constant does not become a band of rounding noise
  const padded = (_, low, high) => {
    const pad = Math.max(0.08 * (high - low), least);
    return low == null ? [0, 1] : [low - pad, high + pad];
  };
  return {
    width: 300,
    height: HEIGHT,
    padding: [8, 24, 0, 0],
    cursor: { y: false, drag: { x: false }, points: { show: false } },
    legend: { markers: { dash: (_, index) => (index >= UNOBSERVABLE ? "dashed" : "solid") } },
    scales: {
      x: { range: (_, first, last) => [Math.min(first, last - SHORTEST_SPAN_S), last] },
      y: { range: padded },
    },
    axes: [
      axis({ size: 22, space: 80, values: (_, times) => times.map(clock) }),
      axis({ size: 52, space: 24, values: ticks }),
    ],
    series: [
      { class: "unlisted" },
      edge(),
      edge(),
      line("estimate, 95% band", "--chosen"),
      line("unobservable", "--unobservable", { dash: [2, 3] }),
      line("truth", "--ink", { dash: [6, 4], width: 1.2 }),
    ],
    bands: [{ series: [1, 2], fill: colour("--chosen", "33") }],
  };
}

const decimals = (step) => [0, 1, 2, 3, 4, 5].find((n) => Number(step.toFixed(n)) === step) ?? 6;

export class Chart {
  constructor(parent, quantity) {
    const caption = html(
      "figcaption",
      {},
      `${quantity.name}, ${quantity.unit.trim().replace("°", "degrees")}`,
    );
    this.figure = parent.appendChild(html("figure", {}, caption));
    this.plot = new uPlot(options(quantity), [], this.figure);
  }

  /** `std` is null where the value was unobservable, and `value` too where it was not live. */
  draw(times, { value, std, truth }) {
    const known = (sign) =>
      value.map((v, i) => (v == null || std[i] == null ? null : v + sign * Z95 * std[i]));
    const guessed = value.map((v, i) => (std[i] == null ? v : null));
    const data = [times, known(1), known(-1), known(0), guessed, truth];
    const width = this.figure.clientWidth;
    if (width !== this.plot.width) this.plot.setSize({ width, height: HEIGHT });
    this.plot.setData(data);
    const legend = this.figure.querySelectorAll(".u-series");
    for (const index of [UNOBSERVABLE, TRUTH])
      legend[index].hidden = data[index].every((v) => v == null);
  }

  remove() {
    this.plot.destroy();
    this.figure.remove();
  }
}
