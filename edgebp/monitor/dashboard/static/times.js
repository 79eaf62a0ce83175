// Times as the page writes them: in the browser's zone, or in that of a replay's file.

let offsetS = null;

/** Write all times at this offset from UTC, or with null in the browser's own zone. */
export const useOffset = (seconds) => (offsetS = seconds ?? null);

export const offsetAt = (time) => offsetS ?? -60 * new Date(1000 * time).getTimezoneOffset();

/** The time of a state or an event: its data's own, in a replay. */
export const timeOf = (entry) => entry.data_time ?? entry.time;

const local = (time) => new Date(1000 * (time + offsetAt(time)));
const written = (time, options) => local(time).toLocaleDateString("en-GB", { timeZone: "UTC", ...options });

/** "2026-06-11T22:00:05", as a field for a date and time takes it. */
export const iso = (time) => local(time).toISOString().slice(0, 19);

export const fromIso = (text) =>
  offsetS == null ? new Date(text) / 1000 : new Date(`${text}Z`) / 1000 - offsetS;

export const clock = (time) => iso(time).slice(11);
export const shortDay = (time) => written(time, { day: "numeric", month: "short" });
export const day = (time) =>
  written(time, { weekday: "short", day: "numeric", month: "short", year: "numeric" }).replace(",", "");
export const dated = (time) => `${day(time)}, ${clock(time)}`;
