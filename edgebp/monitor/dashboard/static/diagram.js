// The one-line diagram. Each frame is drawn afresh from what is in view, in as much detail as fits.

import { byId } from "./dom.js";
import { branchLabels } from "./labels.js";
import { Scene } from "./scene.js";
import * as symbols from "./symbols.js";
import { Viewport } from "./viewport.js";

const READABLE_CELL = 76;
const REACH_PX = { mouse: 10, finger: 18 };
const NO_TREE = { links: [], names: { elements: [], spots: [] } };

export class Diagram {
  #shown = { model: null, chosen: "", links: [], treeShown: false };
  #places = new Map();
  #scene = null;
  #frame = null;

  constructor(element, onChoose) {
    this.element = element;
    this.viewport = new Viewport(
      element,
      () => this.#redraw(),
      (at, finger) => onChoose(this.#scene?.pick(at, finger ? REACH_PX.finger : REACH_PX.mouse)),
    );
    element.addEventListener("mousemove", (event) => {
      const over = !event.buttons && this.#scene?.pick(this.viewport.locate(event), REACH_PX.mouse);
      element.classList.toggle("pointing", Boolean(over));
    });
  }

  place(places) {
    this.#places = new Map(places.map((place) => [place.bus, place]));
    byId("waiting").hidden = places.length > 0;
    byId("supply-key").hidden = !places.some(({ reference }) => reference);
    this.viewport.fit(
      ["x", "y"].map((axis) => places.reduce((most, p) => Math.max(most, p[axis]), 0)),
    );
    const { chosen } = this.#shown;
    if (chosen && this.has(chosen)) this.reveal(chosen);
  }

  set(changes) {
    Object.assign(this.#shown, changes);
    this.#redraw();
  }

  /** Whether a bus or a branch has its place yet. */
  has(key) {
    return this.#ends(key).every(Boolean);
  }

  reveal(key) {
    this.viewport.reveal(this.#ends(key), READABLE_CELL);
  }

  /** How far down the window the middle of a bus or a branch is drawn. */
  depthOf(key) {
    const ys = this.#ends(key).map((end) => this.viewport.toScreen(end)[1]);
    const { top, height } = this.element.getBoundingClientRect();
    return top + Math.min(Math.max((ys[0] + ys.at(-1)) / 2, 0), height);
  }

  #ends(key) {
    return key.split("-", 2).map((bus) => this.#places.get(Number(bus)));
  }

  #redraw() {
    this.#frame ??= requestAnimationFrame(() => {
      this.#frame = null;
      if (this.#shown.model) this.#draw(this.#shown);
    });
  }

  #draw({ model, chosen, links, treeShown }) {
    const scene = (this.#scene = new Scene(model, this.#places, this.viewport));
    const tree = treeShown ? symbols.tree(scene, model, links) : NO_TREE;
    const labels = branchLabels(scene, model);
    const marked = ({ elements, spots }) => {
      for (const { key, at, size } of spots) scene.mark(key, at, size);
      return elements;
    };
    const layers = [
      tree.links,
      symbols.highlight(scene, chosen),
      symbols.branches(scene, model),
      marked(labels.figures),
      symbols.buses(scene, model),
      symbols.alerts(scene, model),
      marked(labels.plates),
      marked(tree.names),
    ];
    this.element.classList.toggle("moved", this.viewport.moved);
    this.element.replaceChildren(...layers.flat());
  }
}
