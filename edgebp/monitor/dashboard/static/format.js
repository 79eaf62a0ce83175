// Numbers and names as an operator reads them. Any number may be null.

export function fixed(value, digits) {
  if (value == null) return "–";
  const text = Math.abs(value) < 1e7 ? value.toFixed(digits) : value.toExponential(1);
  return Number(text) === 0 ? text.replace("-", "") : text.replace("-", "−");
}

export const count = (value) => (value == null ? "–" : value.toLocaleString("en"));

export function age(seconds) {
  if (seconds == null) return "unknown";
  if (seconds < 100) return `${seconds.toFixed(0)} s`;
  return seconds < 6000 ? `${(seconds / 60).toFixed(0)} min` : `${(seconds / 3600).toFixed(0)} h`;
}

/** "4" or "4–5", with the circuit only where it is not the first. */
export function place({ bus, to_bus, circuit }) {
  if (to_bus == null) return `${bus}`;
  return `${bus}–${to_bus}${circuit > 1 ? `/${circuit}` : ""}`;
}

export const Z95 = 1.96;

// A notation has a `unit`, its `digits`, and the `factor` from the state's own unit to that one.
export const DEGREES = { unit: "°", digits: 2 };
export const PER_UNIT = { unit: " p.u.", digits: 3 };
export const PERCENT = { unit: "%", digits: 1 };

export const figure = (value, { digits, factor = 1 }) =>
  fixed(value == null ? null : value * factor, digits);

export const amount = (value, notation) =>
  value == null ? "–" : figure(value, notation) + notation.unit;

/** Half the width of the 95% band, or null if it would show as 0. */
export function margin(std, notation) {
  const text = std ? figure(Z95 * std, notation) : "0";
  return Number(text) ? text : null;
}

/** "7.6 ± 14.8 kW", with the 95% band. */
export function banded(value, std, notation) {
  const half = margin(std, notation);
  return half ? `${figure(value, notation)} ± ${half}${notation.unit}` : amount(value, notation);
}

/** No estimate is certain, so no probability reads as 0 or 100%. */
export function chance(probability) {
  const percent = Math.round(100 * probability);
  return percent > 99 ? "> 99%" : percent < 1 ? "< 1%" : `${percent}%`;
}
