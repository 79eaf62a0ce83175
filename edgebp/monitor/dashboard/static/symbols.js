// What buses, branches and alerts look like. Shapes of one style share a path, to keep 9,000 buses quick.

import { svg } from "./dom.js";
import { amount, figure, fixed, margin, PER_UNIT } from "./format.js";
import { shortened, widthOf } from "./lettering.js";
import { about, keyOf, openEnd, quality } from "./model.js";

const AREA_FONT = 14;
const WIDTHS = [1, 1.5, 2.2, 3, 4]; // for no flow, up to the grid's largest

const xy = ([x, y]) => `${x.toFixed(1)} ${y.toFixed(1)}`;
const square = ([x, y], side) => `M${xy([x - side / 2, y - side / 2])}h${side}v${side}h${-side}z`;
const circle = ([x, y], r) =>
  `M${xy([x - r, y])}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;

class Paths {
  #paths = new Map();

  add(style, d, width = "") {
    const key = `${style}|${width}`;
    this.#paths.set(key, (this.#paths.get(key) ?? "") + d);
  }

  elements() {
    return [...this.#paths].map(([key, d]) => {
      const [style, width] = key.split("|");
      return svg("path", { class: style, d, "stroke-width": width || null });
    });
  }
}

function arrow([x, y], [ux, uy], size) {
  const corner = (ahead, aside) =>
    xy([x + size * (ux * ahead - uy * aside), y + size * (uy * ahead + ux * aside)]);
  return `M${corner(1, 0)}L${corner(-0.8, 0.8)}L${corner(-0.8, -0.8)}z`;
}

const lastDigit = ({ digits, factor = 1 }) => 10 ** -digits / factor;

export const determined = (entry) => ["live", "forecast"].includes(quality(entry));

export function branches(scene, model) {
  const [lines, casings, cores, marks] = [new Paths(), new Paths(), new Paths(), new Paths()];
  const largest = model.branches.reduce(
    (most, entry) => (determined(entry) ? Math.max(most, Math.abs(entry.flow_mw)) : most),
    10 * lastDigit(model.usual.flow),
  );
  const thinning = [0.55, 0.75][scene.lines] ?? 1;
  for (const { entry, a, b, unit, free, middle, along } of scene.branches) {
    const [style, flow] = [quality(entry), entry.flow_mw ?? 0];
    const share = Math.sqrt(Math.abs(flow) / largest);
    const rank = determined(entry) ? Math.round((WIDTHS.length - 1) * share) : 1;
    const directed = Math.abs(flow) >= lastDigit(model.notation("flow", entry)) / 2;
    const width = WIDTHS[rank] * (style === "open" ? 1 : thinning);
    lines.add(`line ${style}`, `M${xy(a)}L${xy(b)}`, width);
    const over = model.alarmAt.has(keyOf(entry));
    if (over) {
      casings.add("overload", `M${xy(a)}L${xy(b)}`, scene.lines > 1 ? 8 : 6);
      cores.add("core", `M${xy(a)}L${xy(b)}`, scene.lines > 1 ? 2.6 : 2);
    }
    if (entry.transformer && scene.lines && free > 14) {
      const r = Math.min(free / 9 + 1, 5.5);
      const [x, y] = along(directed ? middle + 0.28 : middle);
      for (const side of [-0.6, 0.6])
        marks.add("transformer", circle([x + side * r * unit[0], y + side * r * unit[1]], r));
    }
    if (entry.closed === false) {
      const ends = openEnd(entry) == null ? entry.open_at : [openEnd(entry)];
      const shares = ends.map((bus) => (bus === entry.bus ? 0.2 : 0.8));
      for (const share of shares.length ? shares : [0.5]) {
        marks.add("breaker", square(along(share), scene.lines > 1 ? 11 : 7));
      }
    } else if (directed && free > (scene.lines ? 7 : 20)) {
      const size = Math.min(2.6 * thinning + 1.2 * (over ? 6 : width) + 0.1 * scene.font, free / 2.2);
      marks.add(
        `arrow ${style}`,
        arrow(
          along(middle),
          unit.map((u) => u * Math.sign(flow)),
          size,
        ),
      );
    }
  }
  return [lines, casings, cores, marks].flatMap((paths) => paths.elements());
}

function nameIn(name, font, width, top) {
  const attributes = { class: "name", y: top + 3 + 0.65 * font, "font-size": font };
  return svg("text", attributes, shortened(name, (width - 4) / font));
}

/** A bus's voltage, and its band if it rests on forecasts. */
function voltageOf(model, entry) {
  const { observable, forecast } = about(entry, "voltage_pu");
  const doubted = entry.voltage_observable === false && !observable && !forecast;
  const volts = entry.voltage_kv == null ? null : model.notation("volts", entry);
  const notation = volts ? { ...volts, digits: volts.factor < 100 ? 2 : 1 } : PER_UNIT;
  const voltage = (volts ? amount : figure)(entry.voltage_pu, notation);
  if (doubted) return [volts ? `?${volts.unit}` : `${voltage}?`];
  const half = forecast && margin(entry.std_pu, notation);
  return [voltage, half && `±${half}`];
}

function angleOf(entry, font) {
  if (entry.angle_deg == null) return ["–"];
  const [{ forecast }, digits] = [about(entry, "angle_deg"), font < 11 ? 1 : 2];
  const half = forecast && margin(entry.std_deg, { digits });
  return [`${fixed(entry.angle_deg, digits)}°`, half && `±${half}`];
}

function box(scene, model, { entry, key, at, reference }) {
  const { lines, font, named, shows, size: [width, height] } = scene;
  // It looks like the first value that it shows.
  const style = quality(about(entry, shows[0]));
  const values = shows.map((field) =>
    field === "angle_deg" ? angleOf(entry, font) : voltageOf(model, entry),
  );
  const texts = [`${entry.bus}`, ...values.map(([value]) => value), values.at(-1)[1]];
  if (lines > 1) texts[0] += `${reference ? " ref" : ""}${style === "unobservable" ? " ?" : ""}`;
  const text = (content, i) => {
    const y = 1.15 * font * (i - (lines - 1) / 2) + (lines > 1 ? 1 : 0) + (named ? font / 2 : 0);
    return svg("text", { y, class: i ? "value" : lines > 1 ? "number" : null }, content);
  };
  return svg(
    "g",
    {
      class: `bus ${style}`,
      "data-key": key,
      transform: `translate(${xy(at)})`,
      "font-size": font,
    },
    svg("rect", { class: reference ? "supplied" : null, x: -width / 2, y: -height / 2, width, height, rx: 2 }),
    lines > 1 &&
      svg("path", { class: "bar", d: `M${-width / 2 - 0.6} ${-height / 2}h${width + 1.2}` }),
    named && entry.name && nameIn(entry.name, 0.88 * font, width, -height / 2),
    texts.slice(0, lines).map(text),
  );
}

/** The hatched square that stands for an external grid. */
function hatched([x, y], r) {
  const diamond = `M${xy([x, y - r])}l${r} ${r}l${-r} ${r}l${-r} ${-r}z`;
  const cross = `M${xy([x - r, y - r])}l${2 * r} ${2 * r}m0 ${-2 * r}l${-2 * r} ${2 * r}`;
  return square([x, y], 2 * r) + diamond + cross;
}

export function buses(scene, model) {
  const [paths, supplies] = [new Paths(), new Paths()];
  const [width, height] = scene.size;
  for (const { entry, key, at, generator, reference } of scene.buses) {
    if (!scene.lines) paths.add(`dot ${quality(entry)}`, square(at, width));
    if (reference) {
      const r = scene.lines > 1 ? 0.62 * scene.font : 6;
      const out = [0, 4, 1][Math.min(scene.lines, 2)]; // so that it hides no text
      const corner = scene.lines ? [at[0] - width / 2 - out, at[1] - height / 2 - out] : at;
      supplies.add("supply", hatched(corner, r));
      scene.mark(key, corner, [2 * r, 2 * r]);
    }
    if (generator && scene.lines > 1) {
      const r = 0.48 * scene.font;
      // Where boxes stand close it is inside its own, and so covers no flow.
      const inset = model.distribution && !scene.named && !reference ? r + 2 : 0;
      const x = at[0] - width / 2 + inset;
      const y = reference ? at[1] + height / 2 : at[1] - height / 2 + inset;
      paths.add(
        "generator",
        `${circle([x, y], r)}M${xy([x - 0.6 * r, y])}q${0.3 * r} ${-0.7 * r} ${0.6 * r} 0t${0.6 * r} 0`,
      );
      scene.mark(key, [x, y], [2 * r, 2 * r]);
    }
  }
  const boxes = scene.lines ? scene.buses.map((bus) => box(scene, model, bus)) : [];
  return [...boxes, ...paths.elements(), ...supplies.elements()];
}

/** Suspect readings, and the buses of silent agents. */
export function alerts(scene, model) {
  const [shapes, signs] = [new Paths(), new Paths()];
  const [right, top] = scene.lines ? [scene.size[0] / 2 + 2, scene.size[1] / 2] : [0, 0];
  const suspects = new Map(model.suspects.map((reading) => [model.find(reading), reading]));
  const warn = (key, [x, y]) => {
    scene.mark(key, [x, y - 1.5], [18, 17]);
    shapes.add("suspect", `M${xy([x, y - 10])}l10 17h-20z`);
    signs.add("sign", `M${xy([x, y - 4])}v5.5m0 1.5v2`);
  };
  for (const {
    entry,
    key,
    at: [x, y],
  } of scene.buses) {
    if (["silent", "left out"].includes(model.owners.get(entry.bus)?.state)) {
      const r = [Math.max(scene.size[0], 3), 5][scene.lines] ?? 8;
      shapes.add("silent", `M${xy([x + right, y + top - r])}l${r} ${r}l${-r} ${r}l${-r} ${-r}z`);
      scene.mark(key, [x + right, y + top], [1.5 * r, 1.5 * r]);
    }
    if (suspects.has(key)) warn(key, [x + right, y - top]);
  }
  for (const { entry, key, along } of scene.branches) {
    if (suspects.has(key)) warn(key, along(suspects.get(key).bus === entry.bus ? 0.18 : 0.82));
  }
  return [...shapes.elements(), ...signs.elements()];
}

export function highlight(scene, chosen) {
  const paths = new Paths();
  const branch = scene.branches.find(({ key }) => key === chosen);
  const bus = scene.buses.find(({ key }) => key === chosen);
  const [width, height] = scene.size;
  if (branch) paths.add("chosen", `M${xy(branch.a)}L${xy(branch.b)}`, 13);
  if (bus) {
    const corner = [bus.at[0] - width / 2, bus.at[1] - height / 2];
    paths.add("chosen", `M${xy(corner)}h${width}v${height}h${-width}z`, 14);
  }
  return paths.elements();
}

/** The links between agents, each drawn at the middle of its buses. A name opens the first bus. */
export function tree(scene, model, links) {
  const [centres, paths, names] = [new Map(), new Paths(), { elements: [], spots: [] }];
  for (const { name, buses } of model.agents) {
    const points = buses.map((bus) => scene.points.get(bus)).filter(Boolean);
    if (!points.length) continue;
    const [x, y] = [0, 1].map((axis) => {
      const [first, cell] = [points[0][axis], scene.cell[axis]];
      const mean = points.reduce((sum, at) => sum + at[axis], 0) / points.length;
      // Between the lattice's rows and columns, a name hides no bus.
      return points.length > 1
        ? first + cell * (Math.floor((mean - first) / cell + 1e-6) + 0.5)
        : first;
    });
    centres.set(name, [x, y]);
    if (points.length === 1) continue;
    names.elements.push(svg("text", { class: "area", x, y, "font-size": AREA_FONT }, name));
    const size = [1.1 * AREA_FONT * widthOf(name), AREA_FONT];
    names.spots.push({ key: `${buses[0]}`, at: [x, y], size });
  }
  for (const ends of links.map((link) => link.map((name) => centres.get(name)))) {
    if (ends.every(Boolean)) paths.add("tree", `M${xy(ends[0])}L${xy(ends[1])}`);
  }
  return { links: paths.elements(), names };
}
