// Pan and zoom, by mouse, touch and keyboard: from the layout's cells to pixels on the screen.

const LARGEST_CELL = 190;
const MOST_STRETCH = 1.6;
const TAP_PX = 5;
const PAN_KEYS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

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
    new ResizeObserver(([{ contentRect }]) => {
      [this.width, this.height] = [contentRect.width, contentRect.height];
      this.#moved ? onChange() : this.fit();
    }).observe(element);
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

  /** Bring a place into view, with cells of at least this size. */
  reveal(place, cell) {
    const [x, y] = this.toScreen(place);
    const factor = cell / Math.min(...this.#scale);
    if (factor <= 1 && x > 20 && x < this.width - 20 && y > 20 && y < this.height - 20) return;
    this.#pan([this.width / 2 - x, this.height / 2 - y]);
    this.zoom(Math.max(factor, 1));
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
    else if (this.#travelled > TAP_PX) this.#pan([to[0] - from[0], to[1] - from[1]]);
  }

  #release(event) {
    const pressed = this.#pointers.delete(event.pointerId);
    if (pressed && this.#travelled <= TAP_PX) this.onTap(this.locate(event));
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
