// Plates for what is wrong, then flows, names and taps, beside their branches and in that order of claim.
// A label that finds no free spot waits for a closer zoom.

import { troubles } from "./attention.js";
import { svg } from "./dom.js";
import { figure, fixed, margin, place } from "./format.js";
import { shortened, widthOf } from "./lettering.js";
import { about, estimatedTaps, keyOf, openEnd, quality, stdOf } from "./model.js";
import { distance } from "./scene.js";
import { determined } from "./symbols.js";

const MOST_BADGES = 40;
const MOST_NAMED = 8; // places in trouble, where buses are too small to say so themselves
const MOST_FLOWS = 120;
const AREA_PER_FLOW = 9000; // in square pixels, where there is no room for every one
const [NARROWEST_NAME, WIDEST_NAME] = [3, 16]; // in font sizes

/** A power's size, and its band if it rests on forecasts. A small label has fewer digits. */
function power(entry, field, notation, small) {
  const { observable, forecast } = about(entry, field);
  const size = Math.abs(entry[field]) * (notation.factor ?? 1);
  const few = size < 0.95 ? notation.digits : size < 9.95 && notation.factor > 1 ? 1 : 0;
  const shown = { ...notation, digits: small ? Math.min(few, notation.digits) : notation.digits };
  const half = forecast && margin(stdOf(entry, field), shown);
  const value = figure(Math.abs(entry[field]), shown) + (observable || forecast ? "" : "?");
  return { value, band: half ? `±${half}` : "" };
}

/** The lines that a flow's label may have, the fullest first. Both powers go as the arrow does. */
function wordings(model, entry, font) {
  if (openEnd(entry) != null) return [["open", `at ${openEnd(entry)}`], ["open"]];
  if (entry.closed === false) return [["open"]];
  if (entry.flow_mw == null) return [];
  const notation = model.notation("flow", entry);
  const unit = notation.unit === model.usual.flow.unit ? "" : notation.unit;
  const { value, band } = power(entry, "flow_mw", notation, font < 11 && !unit);
  const brief = [[value + unit, band].filter(Boolean), [value + unit]];
  if (entry.flow_mvar == null || font < 11) return brief;
  const q = power(entry, "flow_mvar", notation, false);
  const sign = entry.flow_mw < 0 !== entry.flow_mvar < 0 ? "−" : "+";
  return [[value + band + unit, `${sign}j${q.value}${q.band}`], ...brief];
}

const overlap = (a, b) =>
  [0, 1].every((axis) => Math.abs(a.at[axis] - b.at[axis]) < (a.size[axis] + b.size[axis]) / 2);

/** How far a rectangle reaches to the side of a branch through its middle. */
const abreast = ([ux, uy], size) => (Math.abs(uy) * size[0] + Math.abs(ux) * size[1]) / 2;

function* spots({ along, middle, unit: [ux, uy], aside }, size, gap = 8) {
  const clear = abreast([ux, uy], size) + gap;
  // Above or to the right by preference, but on the outside of parallel circuits.
  const first = Math.sign(aside) || (ux === 0 ? -Math.sign(uy) : -Math.sign(ux));
  for (const share of [middle, middle - 0.15, middle + 0.2]) {
    const [x, y] = along(share);
    for (const side of aside ? [first] : [first, -first]) {
      yield { at: [x - uy * side * clear, y + ux * side * clear], size };
    }
  }
}

/** Whether a branch runs through a spot. */
function crosses({ a, unit: [ux, uy], length }, { at, size }) {
  const [dx, dy] = [at[0] - a[0], at[1] - a[1]];
  const reach = dx * ux + dy * uy;
  return reach > 0 && reach < length && Math.abs(dx * uy - dy * ux) < abreast([ux, uy], size);
}

/** Hands out the free spots, each once, and remembers the key of whatever took each. */
class Room {
  constructor(scene) {
    this.scene = scene;
    this.taken = scene.lines ? scene.buses.map(({ at }) => ({ at, size: scene.size })) : [];
  }

  /** The spots that labels have taken. */
  get labels() {
    return this.taken.slice(this.scene.lines ? this.scene.buses.length : 0);
  }

  inView({ at, size }) {
    return this.scene.extent.every((side, axis) => Math.abs(2 * at[axis] - side) + size[axis] <= side);
  }

  /** Beside a branch, or else beside its buses, and if possible well away from other branches. */
  claim(branch, size, wanted = () => true) {
    const at = (gap) => this.#free(spots(branch, size, gap)).filter(wanted);
    const plain = ({ at }) =>
      this.scene.branches.every((other) => distance(other, at) >= distance(branch, at) - 1);
    const beyond = abreast(branch.unit, this.scene.size) + 1;
    const free = [...at(8), ...(this.scene.lines > 1 ? [...at(5), ...at(beyond).filter(plain)] : [])];
    const apart = ({ at }) => !this.crossed({ at, size: size.map((side) => side + 18) }, branch);
    const spot = free.find(apart) ?? free.find((each) => !this.crossed(each)) ?? free[0];
    return this.#take(spot, branch.key);
  }

  /** For a text that runs along the branch, which is taken as a row of squares. */
  claimAlong(branch, length, height, plated) {
    const [ux, uy] = branch.unit;
    const squares = Math.ceil(length / height);
    const slack = (branch.free - length) / branch.free / 2;
    const sides = branch.aside ? [Math.sign(branch.aside)] : [1, -1];
    const gaps = plated ? [7, 10 + 1.6 * height] : [7]; // beyond its plate
    for (const share of [0.5, 0.5 - slack / 2, 0.5 + slack / 2]) {
      const [x, y] = branch.along(share);
      for (const off of gaps.flatMap((gap) => sides.map((side) => side * (height / 2 + gap)))) {
        const point = (ahead) => [x + ux * ahead - uy * off, y + uy * ahead + ux * off];
        const row = Array.from({ length: squares }, (_, i) => ({
          at: point(length * ((i + 0.5) / squares - 0.5)),
          size: [0.8 * height, 0.8 * height],
        }));
        if (this.#free(row).length < squares) continue;
        if (row.some((square) => this.crossed(square, branch))) continue;
        for (const square of row) this.#take(square, branch.key);
        return point(0);
      }
    }
    return null;
  }

  /** Right above or below a bus, and clear of all others. */
  claimBeside(key, at, size) {
    return this.#take(this.#free(this.#around(at, size, [-1, 1]))[0], key);
  }

  /** On the upper or lower edge of a bus's own box. */
  claimEdge(key, [x, y], size) {
    const rise = this.scene.size[1] / 2 + size[1] / 4;
    const edges = [-rise, rise].map((by) => ({ at: [x, y + by], size }));
    return this.#take(edges.find((spot) => this.inView(spot) && !this.#covered(spot)), key);
  }

  /** Near a point, even over a bus. */
  claimNear(key, at, size) {
    return this.#take(this.#around(at, size, [-1, 1, -2, 2]).find((spot) => !this.#covered(spot)), key);
  }

  /** The spots that lie these numbers of rows below a point, moved to within the diagram. */
  #around([x, y], size, rows) {
    const within = (at, axis) =>
      Math.min(Math.max(at, size[axis] / 2), this.scene.extent[axis] - size[axis] / 2);
    const clear = this.scene.size[1] / 2 + 4;
    const rises = rows.map((row) => row * size[1] + Math.sign(row) * clear);
    return rises.map((rise) => ({ at: [x, y + rise].map(within), size }));
  }

  /** On the branch itself, even over a bus. */
  claimOn(branch, size) {
    const spot = { at: branch.along(0.5), size };
    return this.#covered(spot) ? null : this.#take(spot, branch.key);
  }

  #covered(spot) {
    return this.labels.some((other) => overlap(spot, other));
  }

  #free(candidates) {
    return [...candidates].filter((spot) => !this.taken.some((other) => overlap(spot, other)));
  }

  crossed(spot, own = null) {
    return this.scene.branches.some((other) => other !== own && crosses(other, spot));
  }

  #take(spot, key) {
    if (spot) this.taken.push({ ...spot, key });
    return spot?.at;
  }
}

function stack(lines, [x, y], font, style) {
  const rise = (i) => 1.1 * font * (i - (lines.length - 1) / 2);
  return lines.map((line, i) => svg("text", { class: style, x, y: y + rise(i) }, line));
}

function badges(scene, model, room, font) {
  const inView = new Map(scene.branches.map((branch) => [branch.key, branch]));
  const worst = model.overloaded.filter((alarm) => inView.has(keyOf(alarm))).slice(0, MOST_BADGES);
  return worst.flatMap((alarm) => {
    const branch = inView.get(keyOf(alarm));
    const percent = Math.max(alarm.value, Math.floor(alarm.limit) + 1);
    const text = `${alarm.basis === "forecast" ? "≈" : ""}${fixed(percent, 0)}%`;
    const size = [(0.68 * text.length + 0.8) * font, 1.35 * font];
    const at = room.claim(branch, size, (spot) => room.inView(spot)) ?? room.claimOn(branch, size);
    return at ? { text, at, size, style: "badge" } : [];
  });
}

/** Close up, only a voltage and stopped meters have no symbol of their own. */
function callouts(scene, model, room, font) {
  const found = troubles(model);
  const kinds = scene.lines < 2 ? ["voltage", "worst", "agent", "meters", "open"] : ["voltage", "meters"];
  const inView = ([x, y]) => x > 0 && y > 0 && x < scene.extent[0] && y < scene.extent[1];
  const named = [...scene.buses, ...scene.branches].flatMap(({ key, entry, at, along }) => {
    const trouble = found.get(key)?.find(({ kind }) => kinds.includes(kind));
    return trouble && inView(at ?? along(0.5)) ? { ...trouble, entry, at: at ?? along(0.5) } : [];
  });
  named.sort((a, b) => b.rank - a.rank || b.excess - a.excess);
  const said = new Set(); // once for an agent, however many buses it has
  const fresh = named.filter(({ kind, entry }) => {
    const owner = kind === "agent" && model.owners.get(entry.bus);
    return !owner || (!said.has(owner) && said.add(owner));
  });
  const most = scene.lines < 2 ? MOST_NAMED : MOST_BADGES;
  return fresh.slice(0, most).flatMap(({ entry, at, kind, text, style }) => {
    const words = scene.lines < 2 ? `${place(entry)} ${text}` : text;
    const attempts = [
      [words, room.claimBeside],
      // A box gives the voltage itself, so one word will do where more would hide another bus.
      ...(scene.lines < 2 || kind !== "voltage" ? [] : [[text.split(" ")[0], room.claimEdge]]),
      [words, room.claimNear],
    ];
    for (const [wording, claim] of attempts) {
      const size = [(1.1 * widthOf(wording) + 0.8) * font, 1.35 * font];
      const spot = claim.call(room, keyOf(entry), at, size);
      if (spot) return { text: wording, at: spot, size, style: `callout ${style}`, owner: at };
    }
    return [];
  });
}

/** A line ties a plate to its place, since the nearest bus may be another. */
const leader = ({ at, owner }) => (owner ? svg("path", { class: "leader", d: `M${at}L${owner}` }) : []);

function plate({ text, at, size: [width, height], style }, font) {
  const shape = { x: at[0] - width / 2, y: at[1] - height / 2, width, height, rx: 3 };
  return svg("g", { class: style, "font-size": font }, svg("rect", shape), stack([text], at, font));
}

function heaviest({ branches, extent }) {
  const flowing = branches.filter(({ entry }) => determined(entry));
  flowing.sort((a, b) => Math.abs(b.entry.flow_mw) - Math.abs(a.entry.flow_mw));
  return flowing.slice(0, Math.min((extent[0] * extent[1]) / AREA_PER_FLOW, MOST_FLOWS));
}

/** `skipped` is how many of the fullest wordings to pass over. */
function flow(model, branch, room, font, skipped = 0) {
  const all = wordings(model, branch.entry, font);
  // A branch that is wholly in view has its label in view too.
  const seen = [branch.a, branch.b].every((at) => room.inView({ at, size: [0, 0] }));
  const shown = (spot) => !seen || room.inView(spot);
  const clear = (spot) => shown(spot) && !room.crossed(spot);
  const tried = all.slice(Math.min(skipped, all.length - 1));
  // On a feeder, a label gives up its reactive power before it covers another branch.
  const first = model.distribution ? tried.slice(0, Math.max(tried.length - 1, 1)) : [];
  const attempts = [...first.map((each) => [each, clear]), ...tried.map((each) => [each, shown])];
  for (const [lines, wanted] of attempts) {
    // All digits count alike, so that a label stays put as its value changes.
    const width = Math.max(...["000", ...lines].map((line) => widthOf(line.replace(/\d/g, "0"))));
    const at = room.claim(branch, [font * width + 1, 1.1 * font * lines.length], wanted);
    if (!at) continue;
    const style = `flow ${quality(branch.entry)}`;
    const attributes = { class: style, "data-key": branch.key, "font-size": font };
    return svg("g", attributes, stack(lines, at, font, "value"));
  }
  return [];
}

/** Short branches choose first. All labels are briefer if that lets more of them be shown. */
function everyFlow(scene, model, room, font) {
  const [before, branches] = [room.taken, scene.branches.toSorted((a, b) => a.free - b.free)];
  let best = null;
  for (const skipped of model.distribution ? [0, 1, 2] : [0]) {
    room.taken = [...before];
    const labels = branches.flatMap((branch) => flow(model, branch, room, font, skipped));
    if (!best || labels.length > best.labels.length) best = { labels, taken: room.taken };
    if (labels.length === branches.length) break;
  }
  room.taken = best.taken;
  return best.labels;
}

/** It runs along its branch, so that it is plain whose it is. */
function caption(model, branch, room, font) {
  const { name, taps, live } = branch.entry;
  const positions = [...new Set(taps.map(({ position }) => fixed(position, 0)))];
  positions.push(...estimatedTaps(branch.entry).map(({ position }) => `≈${fixed(position, 0)}`));
  const tap = positions.length ? `tap ${positions.join(", ")}` : "";
  const width = (branch.free - 12) / font;
  const spare = Math.min(width - (tap ? widthOf(`, ${tap}`) : 0), WIDEST_NAME);
  // A feeder's lines are named alike, so a name that is cut short says nothing there.
  const least = model.distribution ? WIDEST_NAME : NARROWEST_NAME;
  const fits = name && spare >= Math.min(widthOf(name), least);
  const text = [fits && shortened(name, spare), tap].filter(Boolean).join(", ");
  if (!text || widthOf(text) > width) return [];
  const at = room.claimAlong(branch, widthOf(text) * font, font, model.alarmAt.has(branch.key));
  if (!at) return [];
  const degrees = (Math.atan(branch.unit[1] / branch.unit[0]) * 180) / Math.PI;
  const transform = `translate(${at.join(" ")}) rotate(${degrees})`;
  const attributes = { class: `caption${live ? "" : " old"}`, "font-size": font, transform };
  return svg("g", attributes, svg("text", {}, text));
}

function figures(scene, model, room, font) {
  if (scene.lines < 2) {
    const shown = heaviest(scene).slice(0, scene.lines ? undefined : MOST_NAMED);
    return shown.flatMap((branch) => flow(model, branch, room, font));
  }
  const flows = everyFlow(scene, model, room, font);
  const small = Math.max(font - 1.5, 9);
  return [...scene.branches.flatMap((branch) => caption(model, branch, room, small)), ...flows];
}

/** The labels in two layers, of which the plates lie above the buses. Each has its `spots`. */
export function branchLabels(scene, model) {
  const [room, font] = [new Room(scene), Math.max(scene.font - 1.5, 9)];
  const large = Math.max(font, 10);
  const plates = [badges, callouts].flatMap((each) => each(scene, model, room, large));
  const beneath = [...plates.flatMap(leader), ...figures(scene, model, room, font)];
  return {
    figures: { elements: beneath, spots: room.labels.slice(plates.length) },
    plates: {
      elements: plates.map((each) => plate(each, large)),
      spots: room.labels.slice(0, plates.length),
    },
  };
}
