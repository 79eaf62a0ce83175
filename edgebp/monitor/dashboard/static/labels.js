// The flows in figures, beside their arrows. One that finds no free spot waits for a closer zoom.

import { svg } from "./dom.js";
import { fixed } from "./format.js";
import { quality } from "./model.js";

/** Both powers are given in the direction of the arrow, which is that of the active power. */
function wording(entry, font) {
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

export function flowLabels(scene) {
  if (scene.lines < 2) return [];
  const font = Math.max(scene.font - 1.5, 9);
  const taken = scene.buses.map(({ at }) => ({ at, size: scene.size }));
  const place = (branch, height) => {
    // Room for more digits than there are, so that a label stays put as its value changes.
    const size = [0.56 * font * (height > 1 ? 6 : font < 11 ? 3 : 5), 1.1 * font * height];
    const free = [...spots(branch, size)].filter(
      (spot) => !taken.some((other) => overlap(spot, other)),
    );
    return free.find((each) => !scene.branches.some((other) => crosses(other, each))) ?? free[0];
  };
  const labels = [];
  for (const branch of scene.branches) {
    const lines = wording(branch.entry, font);
    let spot = null;
    while (lines.length && !(spot = place(branch, lines.length))) lines.pop();
    if (!spot) continue;
    taken.push(spot);
    const [x, y] = spot.at;
    const text = (line, i) =>
      svg("text", { class: "value", x, y: y + 1.1 * font * (i - (lines.length - 1) / 2) }, line);
    const attributes = {
      class: `flow ${quality(branch.entry)}`,
      "data-key": branch.key,
      "font-size": font,
    };
    labels.push(svg("g", attributes, lines.map(text)));
  }
  return labels;
}
