// The geometry of what is in view, in pixels: a box for each bus and a segment for each branch.

import { widthOf } from "./lettering.js";
import { keyOf } from "./model.js";

const PARALLEL_GAP = 14;
const WIDEST_BOX = 12; // in font sizes

/** How much of a bus there is room to show: a dot, its number, its values too, and its name. */
function symbol([width, height], { shows, forecasts, distribution }, digits, longestName) {
  const most = 1 + shows.length + forecasts; // a band takes a line
  const rows = most + (distribution && longestName > 0);
  const font = Math.min(Math.max(Math.min(width / 8.4, height / (2.8 + 1.4 * rows)), 9), 15);
  // A distribution grid has many buses in a row, so its boxes may stand closer.
  const gap = distribution ? [9, 12] : [14, 16];
  for (const lines of new Set([most, 1 + shows.length])) {
    const full = [(4.7 + 0.2 * distribution) * font, 1.15 * font * lines + 5];
    if (width < full[0] + gap[0] || height < full[1] + gap[1]) continue;
    const spare = distribution ? 3 * font : 14; // there the flows go before the names
    if (!longestName || height < full[1] + font + spare) return { lines, font, size: full };
    // A box widens for names only as far as leaves room for a flow between two.
    const wide = Math.min((longestName + 0.6) * font, WIDEST_BOX * font, width - 3.7 * font);
    return { lines, font, named: true, size: [Math.max(full[0], wide), full[1] + font] };
  }
  const brief = [5.8 * digits + 4, 13];
  if (width >= brief[0] + 1 && height >= 16) return { lines: 1, font: 9, size: brief };
  const side = Math.min(Math.max(0.5 * Math.min(width, height), 2), 7);
  return { lines: 0, font: 9, size: [side, side] };
}

/** From a point to the nearest point of a branch. */
export function distance({ a, unit: [ux, uy], length }, [x, y]) {
  const reach = Math.min(Math.max((x - a[0]) * ux + (y - a[1]) * uy, 0), length);
  return Math.hypot(x - a[0] - reach * ux, y - a[1] - reach * uy);
}

export class Scene {
  constructor(model, places, viewport) {
    const { width, height } = viewport;
    const highest = model.buses.reduce((most, { bus }) => Math.max(most, bus), 10);
    const ac = model.buses.some((entry) => "voltage_pu" in entry);
    const longest = model.buses.reduce((a, { name }) => (name?.length > a.length ? name : a), "");
    // In a distribution grid the angles say little, and the voltages are what is watched.
    const shows = [!(ac && model.distribution) && "angle_deg", ac && "voltage_pu"].filter(Boolean);
    const { forecasts, distribution } = model;
    const content = { shows, forecasts, distribution };
    Object.assign(this, symbol(viewport.cell, content, `${highest}`.length, widthOf(longest)), {
      shows,
      buses: [],
      branches: [],
      marks: [],
    });
    this.cell = viewport.cell;
    this.extent = [width, height];
    this.points = new Map([...places].map(([bus, place]) => [bus, viewport.toScreen(place)]));
    const visible = ([ax, ay], [bx, by]) =>
      Math.max(ax, bx) > -50 &&
      Math.min(ax, bx) < width + 50 &&
      Math.max(ay, by) > -50 &&
      Math.min(ay, by) < height + 50;
    for (const entry of model.buses) {
      const at = this.points.get(entry.bus);
      if (at && visible(at, at))
        this.buses.push({ ...places.get(entry.bus), entry, key: keyOf(entry), at });
    }
    const bundles = new Map();
    for (const entry of model.branches) {
      const [a, b] = [this.points.get(entry.bus), this.points.get(entry.to_bus)];
      if (!a || !b || a === b || !visible(a, b)) continue;
      const pair = `${Math.min(entry.bus, entry.to_bus)} ${Math.max(entry.bus, entry.to_bus)}`;
      if (!bundles.has(pair)) bundles.set(pair, []);
      bundles.get(pair).push(entry);
    }
    for (const bundle of bundles.values()) {
      const gap = Math.min(PARALLEL_GAP, (0.9 * this.size[1]) / bundle.length);
      bundle.forEach((entry, i) => this.#addBranch(entry, gap * (i - (bundle.length - 1) / 2)));
    }
  }

  /** `along(share)` is a point on the part of the branch that its buses' boxes leave free. */
  #addBranch(entry, offset) {
    const [from, to] = [this.points.get(entry.bus), this.points.get(entry.to_bus)];
    const length = Math.hypot(to[0] - from[0], to[1] - from[1]);
    const [ux, uy] = [(to[0] - from[0]) / length, (to[1] - from[1]) / length];
    const aside = entry.bus < entry.to_bus ? offset : -offset;
    const [a, b] = [from, to].map(([x, y]) => [x - uy * aside, y + ux * aside]);
    const hidden = Math.min(this.size[0] / 2 / Math.abs(ux), this.size[1] / 2 / Math.abs(uy));
    const free = length - 2 * hidden;
    const along = (share) => [
      a[0] + ux * (hidden + share * free),
      a[1] + uy * (hidden + share * free),
    ];
    const middle = length > 1.6 * Math.max(...this.cell) ? 0.4 : 0.5; // long ones cross at 0.5
    this.branches.push({
      middle,
      entry,
      key: keyOf(entry),
      a,
      b,
      unit: [ux, uy],
      length,
      free,
      aside,
      along,
    });
  }

  /** Note that a label or a symbol of `key` covers a rectangle, above those noted before. */
  mark(key, at, size) {
    this.marks.push({ key, at, size });
  }

  /** The key of what is drawn uppermost at a point, or else of the nearest thing within reach. */
  pick(point, reach) {
    const outside = ({ at, size }) =>
      Math.max(...[0, 1].map((axis) => Math.abs(point[axis] - at[axis]) - size[axis] / 2));
    const boxes = this.buses.map(({ key, at }) => ({ key, at, size: this.size }));
    const under = this.marks.findLast((mark) => outside(mark) <= 0);
    if (under) return under.key;
    let best = { key: null, distance: reach };
    const consider = (key, distance) => distance < best.distance && (best = { key, distance });
    for (const box of boxes) consider(box.key, outside(box) - 2);
    for (const branch of this.branches) consider(branch.key, distance(branch, point));
    for (const mark of this.marks) consider(mark.key, outside(mark));
    return best.key;
  }
}
