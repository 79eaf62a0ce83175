// Pan and zoom, by mouse, touch and keyboard: from the layout's cells to pixels on the screen.

const LARGEST_CELL = 190;
const MOST_STRETCH = 1.6;
const TAP_PX = { mouse: 5, finger: 14 }; // how far a pointer may slip in a tap
const MARGIN = 0.4; // in cells, around a place that is in view
const PAN_KEYS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

const isFinger = (event) => event.pointerType !== "mouse";
const slip = (event) => (isFinger(event) ? TAP_PX.finger : TAP_PX.mouse);

export class Viewport {
  #pointers = new Map();
  #travelled = 0;
  #moved = false; // by the user, after which a resize leaves the view alone
  #extent = [0, 0];
  #turned = false;
  #fitted = 1;
  #scale = [1, 1];
  #origin = [0, 0];
  width = 0;
  height = 0;

  constructor(element, onChange, onTap) {
    Object.assign(this, { element, onChange, onTap });
    element.addEventListener("pointerdown", (event) => this.#press(event));
    element.addEventListener("pointermove", (event) => this.#drag(event));
    element.addEventListener("pointerup", (event) => this.#release(event));
    element.addEventListener("pointercancel", (event) => this.#pointers.delete(event.pointerId));
    element.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    element.addEventListener("keydown", (event) => this.#key(event));
    // The click that follows a tap would land on whatever the tap has opened under the finger.
    element.addEventListener("touchend", (event) => event.cancelable && event.preventDefault());
    new ResizeObserver(() => this.#measure()).observe(element);
  }

  /** A cell's width and height, in pixels. */
  get cell() {
    return this.#scale;
  }

  get moved() {
    return this.#moved;
  }

  toScreen({ x, y }) {
    const cell = this.#turned ? [y, x] : [x, y];
    return [0, 1].map((axis) => this.#origin[axis] + this.#scale[axis] * cell[axis]);
  }

  locate(event) {
    const { left, top } = this.element.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  }

  fit(extent = this.#extent) {
    const size = [this.width, this.height];
    [this.#extent, this.#moved, this.#turned] = [extent, false, this.height > this.width];
    const spans = this.#turned ? [extent[1], extent[0]] : extent;
    const room = spans.map((span, axis) =>
      Math.min((size[axis] - 16) / (span + 0.8), LARGEST_CELL),
    );
    this.#scale = room.map((scale) =>
      Math.max(Math.min(scale, MOST_STRETCH * Math.min(...room)), 0.1),
    );
    this.#origin = spans.map((span, axis) => (size[axis] - span * this.#scale[axis]) / 2);
    this.#fitted = Math.min(...this.#scale);
    this.onChange();
  }

  zoom(factor, about = [this.width / 2, this.height / 2]) {
    const now = Math.min(...this.#scale);
    factor = Math.min(Math.max(now * factor, 0.7 * this.#fitted), 1.5 * LARGEST_CELL) / now;
    this.#scale = this.#scale.map((scale) => scale * factor);
    this.#pan(about.map((at, axis) => (at - this.#origin[axis]) * (1 - factor)));
  }

  /** Bring one or two places into view, with cells of at least this size if both then fit. */
  reveal(places, cell) {
    this.#measure();
    const size = [this.width, this.height];
    const [a, b] = [places[0], places.at(-1)].map((place) => this.toScreen(place));
    const spans = this.#scale.map((scale, axis) => Math.abs(a[axis] - b[axis]) + 2 * MARGIN * scale);
    const middle = a.map((at, axis) => (at + b[axis]) / 2);
    const wanted = Math.max(cell / Math.min(...this.#scale), 1);
    const factor = Math.min(wanted, ...spans.map((span, axis) => size[axis] / span));
    const inView = size.every((side, axis) => Math.abs(2 * middle[axis] - side) + spans[axis] <= side);
    if (inView && factor <= 1) return;
    this.#pan(size.map((side, axis) => side / 2 - middle[axis]));
    this.zoom(factor);
  }

  #measure() {
    const { width, height } = this.element.getBoundingClientRect();
    if (width === this.width && height === this.height) return;
    [this.width, this.height] = [width, height];
    this.#moved ? this.onChange() : this.fit();
  }

  #pan(by) {
    this.#origin = this.#origin.map((at, axis) => at + by[axis]);
    this.#moved = true;
    this.onChange();
  }

  #press(event) {
    if (event.button !== 0) return;
    this.element.setPointerCapture(event.pointerId);
    this.#pointers.set(event.pointerId, this.locate(event));
    this.#travelled = this.#pointers.size > 1 ? Infinity : 0;
  }

  #drag(event) {
    const from = this.#pointers.get(event.pointerId);
    if (!from) return;
    const to = this.locate(event);
    const other = [...this.#pointers.values()].find((point) => point !== from);
    const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
    this.#pointers.set(event.pointerId, to);
    this.#travelled += apart(from, to);
    if (other) this.zoom(apart(to, other) / (apart(from, other) || 1), other);
    else if (this.#travelled > slip(event)) this.#pan([to[0] - from[0], to[1] - from[1]]);
  }

  #release(event) {
    const pressed = this.#pointers.delete(event.pointerId);
    if (pressed && this.#travelled <= slip(event)) this.onTap(this.locate(event), isFinger(event));
  }

  #wheel(event) {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    this.zoom(Math.exp(-pixels / (event.ctrlKey ? 100 : 400)), this.locate(event));
  }

  #key(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in PAN_KEYS) this.#pan(PAN_KEYS[event.key].map((sign) => 60 * sign));
    else if (event.key === "+" || event.key === "=") this.zoom(1.5);
    else if (event.key === "-") this.zoom(1 / 1.5);
    else return;
    event.preventDefault();
  }
}
