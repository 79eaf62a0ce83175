// Plates for what is wrong, then flows, names and taps, beside their branches and in that order of claim.
// A label that finds no free spot waits for a closer zoom.

import { troubles } from "./attention.js";
import { svg } from "./dom.js";
import { fixed, place } from "./format.js";
import { shortened, widthOf } from "./lettering.js";
import { estimatedTaps, openEnd, quality } from "./model.js";

const MOST_BADGES = 40;
const MOST_NAMED = 8; // places in trouble, where buses are too small to say so themselves
const MOST_FLOWS = 120;
const AREA_PER_FLOW = 9000; // in square pixels, where there is no room for every one
const [NARROWEST_NAME, WIDEST_NAME] = [3, 16]; // in font sizes

/** Both powers are given in the direction of the arrow, which is that of the active power. */
function wording(entry, font) {
  if (openEnd(entry) != null) return ["open", `at ${openEnd(entry)}`];
  if (entry.closed === false) return ["open"];
  if (entry.flow_mw == null) return [];
  const [sign, digits] = [entry.flow_mw < 0 ? -1 : 1, font < 11 ? 0 : 1];
  const lines = [fixed(sign * entry.flow_mw, digits) + (entry.observable ? "" : "?")];
  const reactive = entry.flow_mvar != null && font >= 11;
  if (!reactive) return lines;
  const mvar = sign * entry.flow_mvar;
  const imaginary = `${mvar < 0 ? "−" : "+"}j${fixed(Math.abs(mvar), digits)}`;
  return [...lines, imaginary + (entry.q_observable === false ? "?" : "")];
}

const overlap = (a, b) =>
  [0, 1].every((axis) => Math.abs(a.at[axis] - b.at[axis]) < (a.size[axis] + b.size[axis]) / 2);

function* spots({ along, middle, unit: [ux, uy], aside }, size) {
  const clear = (Math.abs(uy) * size[0] + Math.abs(ux) * size[1]) / 2 + 8;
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
  const clear = (Math.abs(uy) * size[0] + Math.abs(ux) * size[1]) / 2;
  return reach > 0 && reach < length && Math.abs(dx * uy - dy * ux) < clear;
}

/** Hands out the free spots, each once. */
class Room {
  constructor(scene) {
    this.scene = scene;
    this.taken = scene.lines ? scene.buses.map(({ at }) => ({ at, size: scene.size })) : [];
  }

  /** A spot that another branch runs through is the last resort. */
  claim(branch, size, wanted = () => true) {
    const free = this.#free(spots(branch, size)).filter(wanted);
    return this.#take(free.find((each) => !this.#crossed(each)) ?? free[0]);
  }

  /** For a text that runs along the branch, which is taken as a row of squares. */
  claimAlong(branch, length, height) {
    const [ux, uy] = branch.unit;
    const squares = Math.ceil(length / height);
    const slack = (branch.free - length) / branch.free / 2;
    const sides = branch.aside ? [Math.sign(branch.aside)] : [1, -1];
    const gaps = branch.entry.overloaded ? [7, 10 + 1.6 * height] : [7]; // beyond its plate
    for (const share of [0.5, 0.5 - slack / 2, 0.5 + slack / 2]) {
      const [x, y] = branch.along(share);
      for (const off of gaps.flatMap((gap) => sides.map((side) => side * (height / 2 + gap)))) {
        const point = (ahead) => [x + ux * ahead - uy * off, y + uy * ahead + ux * off];
        const row = Array.from({ length: squares }, (_, i) => ({
          at: point(length * ((i + 0.5) / squares - 0.5)),
          size: [0.8 * height, 0.8 * height],
        }));
        if (this.#free(row).length < squares) continue;
        if (row.some((square) => this.#crossed(square, branch))) continue;
        this.taken.push(...row);
        return point(0);
      }
    }
    return null;
  }

  /** Near a point, even over a bus. It stays within the diagram. */
  claimNear([x, y], size) {
    const within = (at, axis) =>
      Math.min(Math.max(at, size[axis] / 2), this.scene.extent[axis] - size[axis] / 2);
    const clear = this.scene.size[1] / 2 + 4;
    const rises = [-1, 1, -2, 2].map((rows) => rows * size[1] + Math.sign(rows) * clear);
    const candidates = rises.map((rise) => ({ at: [x, y + rise].map(within), size }));
    return this.#take(candidates.find((spot) => !this.#covered(spot)));
  }

  /** On the branch itself, even over a bus. */
  claimOn(branch, size) {
    const spot = { at: branch.along(0.5), size };
    return this.#covered(spot) ? null : this.#take(spot);
  }

  #covered(spot) {
    const labels = this.taken.slice(this.scene.lines ? this.scene.buses.length : 0);
    return labels.some((other) => overlap(spot, other));
  }

  #free(candidates) {
    return [...candidates].filter((spot) => !this.taken.some((other) => overlap(spot, other)));
  }

  #crossed(spot, own = null) {
    return this.scene.branches.some((other) => other !== own && crosses(other, spot));
  }

  #take(spot) {
    if (spot) this.taken.push(spot);
    return spot?.at;
  }
}

function stack(lines, [x, y], font, style) {
  const rise = (i) => 1.1 * font * (i - (lines.length - 1) / 2);
  return lines.map((line, i) => svg("text", { class: style, x, y: y + rise(i) }, line));
}

function badges(scene, model, room, font) {
  const inView = new Map(scene.branches.map((branch) => [branch.entry, branch]));
  const worst = model.overloaded.flatMap((entry) => inView.get(entry) ?? []).slice(0, MOST_BADGES);
  const whole = ({ at, size }) =>
    scene.extent.every((side, axis) => Math.abs(2 * at[axis] - side) + size[axis] <= side);
  return worst.flatMap((branch) => {
    const text = `${fixed(Math.max(branch.entry.loading_percent, 101), 0)}%`;
    const size = [(0.68 * text.length + 0.8) * font, 1.35 * font];
    const at = room.claim(branch, size, whole) ?? room.claimOn(branch, size);
    return at ? plate(text, at, size, font, "badge") : [];
  });
}

/** Close up, only a voltage has no symbol of its own. */
function callouts(scene, model, room, font) {
  const found = troubles(model);
  const kinds = scene.lines < 2 ? ["voltage", "worst", "agent", "open"] : ["voltage"];
  const inView = ([x, y]) => x > 0 && y > 0 && x < scene.extent[0] && y < scene.extent[1];
  const named = [...scene.buses, ...scene.branches].flatMap(({ key, entry, at, along }) => {
    const trouble = found.get(key)?.find(({ kind }) => kinds.includes(kind));
    return trouble && inView(at ?? along(0.5)) ? { ...trouble, entry, at: at ?? along(0.5) } : [];
  });
  named.sort((a, b) => b.rank - a.rank);
  const said = new Set(); // once for an agent, however many buses it has
  const fresh = named.filter(({ kind, entry }) => {
    const owner = kind === "agent" && model.owners.get(entry.bus);
    return !owner || (!said.has(owner) && said.add(owner));
  });
  const most = scene.lines < 2 ? MOST_NAMED : MOST_BADGES;
  return fresh.slice(0, most).flatMap(({ entry, at, text, style }) => {
    const words = scene.lines < 2 ? `${place(entry)} ${text}` : text;
    const size = [(1.1 * widthOf(words) + 0.8) * font, 1.35 * font];
    const spot = room.claimNear(at, size);
    return spot ? plate(words, spot, size, font, `callout ${style}`) : [];
  });
}

function plate(text, at, [width, height], font, style) {
  const shape = { x: at[0] - width / 2, y: at[1] - height / 2, width, height, rx: 3 };
  return svg("g", { class: style, "font-size": font }, svg("rect", shape), stack([text], at, font));
}

function heaviest({ branches, extent }) {
  const flowing = branches.filter(({ entry }) => quality(entry) === "live");
  flowing.sort((a, b) => Math.abs(b.entry.flow_mw) - Math.abs(a.entry.flow_mw));
  return flowing.slice(0, Math.min((extent[0] * extent[1]) / AREA_PER_FLOW, MOST_FLOWS));
}

function flow(branch, room, font) {
  // Room for more digits than there are, so that a label stays put as its value changes.
  const size = (height) => [0.56 * font * (height > 1 ? 6 : font < 11 ? 3 : 5), 1.1 * font * height];
  const lines = wording(branch.entry, font);
  let at = null;
  while (lines.length && !(at = room.claim(branch, size(lines.length)))) lines.pop();
  if (!at) return [];
  const style = `flow ${quality(branch.entry)}`;
  const attributes = { class: style, "data-key": branch.key, "font-size": font };
  return svg("g", attributes, stack(lines, at, font, "value"));
}

/** It runs along its branch, so that it is plain whose it is. */
function caption(branch, room, font) {
  const { name, taps, live } = branch.entry;
  const positions = [...new Set(taps.map(({ position }) => fixed(position, 0)))];
  positions.push(...estimatedTaps(branch.entry).map(({ position }) => `≈${fixed(position, 0)}`));
  const tap = positions.length ? `tap ${positions.join(", ")}` : "";
  const width = (branch.free - 12) / font;
  const spare = Math.min(width - (tap ? widthOf(`, ${tap}`) : 0), WIDEST_NAME);
  const fits = name && spare >= Math.min(widthOf(name), NARROWEST_NAME);
  const text = [fits && shortened(name, spare), tap].filter(Boolean).join(", ");
  if (!text || widthOf(text) > width) return [];
  const at = room.claimAlong(branch, widthOf(text) * font, font);
  if (!at) return [];
  const degrees = (Math.atan(branch.unit[1] / branch.unit[0]) * 180) / Math.PI;
  const transform = `translate(${at.join(" ")}) rotate(${degrees})`;
  const attributes = { class: `caption${live ? "" : " old"}`, "font-size": font, transform };
  return svg("g", attributes, svg("text", {}, text));
}

export function branchLabels(scene, model) {
  const [room, font] = [new Room(scene), Math.max(scene.font - 1.5, 9)];
  const plates = [badges, callouts].flatMap((each) => each(scene, model, room, Math.max(font, 10)));
  if (scene.lines < 2) {
    const shown = heaviest(scene).slice(0, scene.lines ? undefined : MOST_NAMED);
    return { figures: shown.flatMap((branch) => flow(branch, room, font)), plates };
  }
  const flows = scene.branches.flatMap((branch) => flow(branch, room, font));
  const small = Math.max(font - 1.5, 9);
  const captions = scene.branches.flatMap((branch) => caption(branch, room, small));
  return { figures: [...captions, ...flows], plates };
}
