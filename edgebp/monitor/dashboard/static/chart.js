// One quantity over time, with its 95% band, its limits and any truth. Pointing at it reads off a
// moment, and a click goes there.

import { html, show, svg } from "./dom.js";
import { fixed, Z95 } from "./format.js";
import { clock, offsetAt, shortDay } from "./times.js";

const HEIGHT = 150;
const [TOP, BOTTOM, RIGHT] = [8, HEIGHT - 22, 24]; // the margins hold the axes' labels
const [LEAST_LEFT, DIGIT_WIDTH, LABEL_GAP] = [52, 7, 6];
const [TIME_SPACING, VALUE_SPACING] = [80, 24]; // the least pixels between ticks
const WIDEST = 3; // band that is shown whole, in times a usual one
const SHORTEST_SPAN_S = 30;
const [HOUR_S, DAY_S] = [3600, 86400];
const TIME_STEPS_S = [
  ...[5, 10, 15, 30, 60, 120, 300, 600, 900, 1800],
  ...[1, 2, 3, 6, 12, 24, 48, 96, 168, 336].map((hours) => hours * HOUR_S),
];
const LINES = {
  estimate: "estimate, 95% band",
  forecast: "on forecasts",
  guess: "unobservable",
  truth: "truth",
};

const present = (value) => value != null;

/** From values to pixels. */
const scale = (low, high, from, to) => (v) => from + ((v - low) / (high - low)) * (to - from);

function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

function valueAxis(values, digits) {
  const [least, most] = values.length
    ? values.reduce(([a, b], v) => [Math.min(a, v), Math.max(b, v)], [Infinity, -Infinity])
    : [0, 1];
  // Wide enough that a constant does not become a band of rounding noise.
  const pad = Math.max(0.08 * (most - least), 10 ** -digits, 1e-9 * Math.abs(most));
  const [low, high] = [least - pad, most + pad];
  const finest = ((high - low) * VALUE_SPACING) / (BOTTOM - TOP);
  const power = Math.floor(Math.log10(finest));
  const factor = [1, 2, 2.5, 5, 10].find((n) => n * 10 ** power >= finest);
  const decimals = Math.max(0, (factor === 2.5) - (factor === 10) - power);
  const ticks = values.length ? multiples(factor * 10 ** power, low, high) : [];
  return { y: scale(low, high, BOTTOM, TOP), ticks: ticks.map((v) => [v, fixed(v, decimals)]) };
}

/** The values that the axis must hold. A band that is wide for a moment is cut off instead. */
function inView({ upper, lower, ...lines }) {
  const widths = upper.flatMap((value, i) => (present(value) ? value - lower[i] : []));
  const widest = WIDEST * widths.sort((a, b) => a - b)[Math.floor(0.8 * widths.length)];
  const bands = upper.flatMap((value, i) => (present(value) && value - lower[i] <= widest ? [value, lower[i]] : []));
  return [...Object.values(lines).flat().filter(present), ...bands];
}

const within = (y) => Math.min(Math.max(y, TOP), BOTTOM);

function timeAxis(times, left, right) {
  const last = times.at(-1);
  const first = Math.min(times[0], last - SHORTEST_SPAN_S);
  const finest = ((last - first) * TIME_SPACING) / (right - left);
  // A label without seconds is shorter.
  const step = TIME_STEPS_S.find((seconds) => seconds >= (seconds < 60 ? 1 : 0.65) * finest) ?? finest;
  // Ticks stand at round local times, and one at midnight gives the day.
  const offset = offsetAt(last);
  const ticks = multiples(step, first + offset, last + offset).map((local) => {
    const time = local - offsetAt(local - offset);
    return [time, local % DAY_S ? clock(time).slice(0, step < 60 ? 8 : 5) : shortDay(time)];
  });
  return { x: scale(first, last, left, right), ticks };
}

/** The positions in each stretch without a gap. */
function stretches(values) {
  const found = [];
  values.forEach((value, i) => {
    if (!present(value)) return;
    if (!present(values[i - 1])) found.push([]);
    found.at(-1).push(i);
  });
  return found;
}

export class Chart {
  #digits;
  #factor;
  #figure;
  #plot = svg("svg", { height: HEIGHT, role: "img" });
  #drawing = this.#plot.appendChild(svg("g"));
  #cursor = this.#plot.appendChild(svg("g"));
  #legend = html("ul");
  #resizes = new ResizeObserver(() => this.#render());
  #times = [];
  #series = null;
  #xs = [];
  #marks = {};
  #pointerX = null;
  #pointed = -1; // the position of the sample nearest to that

  constructor(parent, { name, unit, digits, factor = 1 }, go) {
    const caption = `${name}, ${unit.trim().replace("°", "degrees")}`;
    [this.#digits, this.#factor] = [digits, factor];
    this.#figure = html("figure", { class: "chart" }, html("figcaption", {}, caption));
    this.#figure.append(this.#plot, this.#legend);
    parent.append(this.#figure);
    this.#plot.setAttribute("aria-label", `${caption}, over time`);
    const point = (event) => this.#pointAt(event.clientX - this.#plot.getBoundingClientRect().x);
    this.#plot.addEventListener("pointerdown", point);
    this.#plot.addEventListener("pointermove", point);
    this.#plot.addEventListener("click", ({ pointerType }) => {
      if (pointerType !== "touch" && this.#pointed >= 0) go(this.#times[this.#pointed]);
    });
    this.#plot.addEventListener("pointercancel", () => this.#pointAt(null));
    // A finger leaves as it lifts, which is just when the figures can be read.
    this.#plot.addEventListener("pointerleave", ({ pointerType }) => {
      if (pointerType !== "touch") this.#pointAt(null);
    });
    this.#resizes.observe(this.#plot);
  }

  /**
   * `std` is null where the value rested on nothing, and `value` too where it was not live.
   * `verdict` has each time's verdict, and `at` is the past time that the page shows, if any.
   */
  draw(times, history, { verdict, at, limits = [] }) {
    this.#marks = { verdict, at, limits: limits.filter(Boolean).map((limit) => limit * this.#factor) };
    const [value, std, truth] = ["value", "std", "truth"].map((name) =>
      history[name].map((v) => (present(v) ? v * this.#factor : null)),
    );
    const known = (sign) =>
      value.map((v, i) => (present(v) && present(std[i]) ? v + sign * Z95 * std[i] : null));
    const guess = value.map((v, i) => (present(std[i]) ? null : v));
    this.#times = times;
    const [estimate, forecast] = [false, true].map((wanted) =>
      known(0).map((v, i) => (Boolean(history.forecast?.[i]) === wanted ? v : null)),
    );
    this.#series = { upper: known(1), lower: known(-1), estimate, forecast, guess, truth };
    this.#render();
  }

  remove() {
    this.#resizes.disconnect();
    this.#figure.remove();
  }

  #render() {
    const [times, series] = [this.#times, this.#series];
    if (!times.length) return;
    const { verdict, at, limits } = this.#marks;
    const values = valueAxis([...inView(series), ...limits], this.#digits);
    const widths = values.ticks.map(([, label]) => label.length * DIGIT_WIDTH + LABEL_GAP);
    const [left, right] = [Math.max(LEAST_LEFT, ...widths), this.#plot.clientWidth - RIGHT];
    if (right <= left) return;
    const { x, ticks } = timeAxis(times, left, right);
    this.#xs = times.map(x);

    const points = (name, positions) =>
      positions.map((i) => `${this.#xs[i].toFixed(1)} ${within(values.y(series[name][i])).toFixed(1)}`);
    // "h0" makes a dot of a value that stands alone between two gaps.
    const line = (name) => stretches(series[name]).map((s) => `M${points(name, s).join("L")}h0`);
    const band = stretches(series.upper).map(
      (s) => `M${[...points("upper", s), ...points("lower", s).reverse()].join("L")}Z`,
    );
    const strip = (word) =>
      verdict.flatMap((given, i) => (given === word ? `M${this.#xs[i]} ${BOTTOM}H${this.#xs[i + 1] ?? right}` : []));
    const rules = [
      ...values.ticks.map(([value]) => `M${left} ${values.y(value)}H${right}`),
      ...ticks.map(([time]) => `M${x(time)} ${TOP}V${BOTTOM}`),
    ];
    show(
      this.#drawing,
      svg("path", { class: "rules", d: rules.join("") }),
      values.ticks.map(([value, label]) =>
        svg("text", { class: "value", x: left - LABEL_GAP, y: values.y(value) }, label),
      ),
      ticks.map(([time, label]) => svg("text", { class: "time", x: x(time), y: BOTTOM + 12 }, label)),
      ["settling", "suspect"].map((word) => svg("path", { class: word, d: strip(word).join("") })),
      limits.flatMap((limit) => [
        svg("path", { class: "limit", d: `M${left} ${values.y(limit)}H${right}` }),
        svg("text", { class: "limit", x: left + LABEL_GAP, y: values.y(limit) + (values.y(limit) < HEIGHT / 2 ? 8 : -8) }, `limit ${fixed(limit, this.#digits)}`),
      ]),
      at != null && svg("path", { class: "shown", d: `M${x(at)} ${TOP}V${BOTTOM}` }),
      svg("path", { class: "band", d: band.join("") }),
      Object.keys(LINES).map((name) => svg("path", { class: name, d: line(name).join("") })),
    );
    this.#pointAt(this.#pointerX);
  }

  /** Mark the sample nearest to this many pixels from the left, and give its figures. */
  #pointAt(pointerX) {
    this.#pointerX = pointerX;
    const [xs, series] = [this.#xs, this.#series];
    if (!xs.length) return;
    const distances = present(pointerX) ? xs.map((x) => Math.abs(x - pointerX)) : [];
    const at = (this.#pointed = distances.indexOf(Math.min(...distances)));
    const figure = (value) => fixed(value, this.#digits + 1);
    const entry = (name) => {
      const value = series[name][at];
      const banded = name === "estimate" || name === "forecast";
      const margin = banded ? ` ± ${figure(series.upper[at] - value)}` : "";
      return html(
        "li",
        {},
        svg("svg", {}, svg("path", { class: name, d: "M1 6h18" })),
        name === "estimate" && present(value) ? name : LINES[name], // shorter, so that the page does not jump
        present(value) && html("b", {}, figure(value), margin),
      );
    };
    const used = Object.keys(LINES).filter((n) => n === "estimate" || series[n].some(present));
    show(this.#legend, used.map(entry));
    if (at < 0) return show(this.#cursor);
    const side = xs[at] > this.#plot.clientWidth / 2 ? "before" : "after";
    const beside = xs[at] + (side === "before" ? -LABEL_GAP : LABEL_GAP);
    const [time, verdict] = [this.#times[at], this.#marks.verdict[at]];
    const date = shortDay(this.#times[0]) === shortDay(this.#times.at(-1)) ? "" : `${shortDay(time)} `;
    const words = `${date}${clock(time)}${verdict === "good" ? "" : `, ${verdict ?? "not recorded"}`}`;
    show(
      this.#cursor,
      svg("path", { class: "cursor", d: `M${xs[at]} ${TOP}V${BOTTOM}` }),
      svg("text", { class: `moment ${side}`, x: beside, y: TOP + 6 }, words),
    );
  }
}
