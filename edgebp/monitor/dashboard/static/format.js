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

export const clock = (unixTime) => new Date(1000 * unixTime).toLocaleTimeString("en-GB");

/** "4" or "4–5", with the circuit only where it is not the first. */
export function place({ bus, to_bus, circuit }) {
  if (to_bus == null) return `${bus}`;
  return `${bus}–${to_bus}${circuit > 1 ? `/${circuit}` : ""}`;
}

export const MW = { unit: " MW", digits: 1 };
export const MVAR = { unit: " Mvar", digits: 1 };
export const DEGREES = { unit: "°", digits: 2 };
export const PER_UNIT = { unit: " p.u.", digits: 3 };

export const KILOVOLTS = { unit: " kV", digits: 2 };
export const AMPERES = { unit: " A", digits: 0 };
export const PERCENT = { unit: "%", digits: 1 };

export const amount = (value, { unit, digits }) =>
  value == null ? "–" : fixed(value, digits) + unit;
