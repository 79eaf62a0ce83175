// Which rows a list shows, and in what order. Nothing moves while the user is aiming at a row.

import { html } from "./dom.js";
import { count } from "./format.js";

const MOST_ADDED = 300; // by one press of a list's button
const AFTER_TOUCH_MS = 3000; // a finger cannot hover, so its last touch counts for this long
const ROW = ":is(tbody tr, #diagnosis li, #events li)";

let touch = null; // the last one, unless a mouse has moved since
const notice = ({ pointerType, target }) => {
  touch = pointerType === "touch" ? { row: target.closest?.(ROW), at: performance.now() } : null;
};
for (const type of ["pointerdown", "pointermove", "pointerup"]) addEventListener(type, notice, true);

/** The row that is pointed at, was just touched, or has the keyboard's focus. */
function aimedAt() {
  const touched = touch && performance.now() - touch.at < AFTER_TOUCH_MS ? touch.row : null;
  // After a tap, a browser counts the place as hovered over until the next one.
  const pointed = touch ? touched : document.querySelector(`${ROW}:hover`);
  return [pointed, document.querySelector(":focus-visible")?.closest(ROW)].filter(Boolean);
}

/** Whether the user is aiming at a row inside that element. */
export const isAimedAt = (element) => aimedAt().some((row) => element.contains(row));

/** Call `change`, and then scroll so that the row being aimed at is where it was. */
export function keepingAim(change) {
  const [row] = aimedAt();
  const before = row?.getBoundingClientRect().top;
  change();
  const shift = row?.checkVisibility() ? row.getBoundingClientRect().top - before : 0;
  if (Math.abs(shift) < 1) return;
  let pane = row.parentElement;
  while (pane && getComputedStyle(pane).overflowY !== "auto") pane = pane.parentElement;
  (pane ?? window).scrollBy(0, shift);
}

export class Rows {
  #shown = new Map();
  #added = 0;
  #total = 0;

  /**
   * The list is drawn in `element`, and begins with at most `most` rows. `identify` gives an item's
   * key. `redraw` is called when the user asks for more rows or fewer.
   */
  constructor(element, most, identify, redraw) {
    Object.assign(this, { most, identify });
    // The side panel's lists hold still together, since a change in one would move those below.
    this.pane = element.closest("aside") ?? element;
    element.addEventListener("click", ({ target }) => {
      if (!target.matches("button.more")) return;
      this.#added = this.#total > this.most + this.#added ? this.#added + MOST_ADDED : 0;
      redraw();
    });
  }

  /** Let the next order stand, whatever is being aimed at. */
  release() {
    this.#shown.clear();
  }

  /**
   * The items to show. While a row is aimed at, they keep their order and new ones go last.
   * One that has left the list then keeps its place, and is marked as `gone`.
   */
  arrange(items) {
    const now = new Map(items.map((item) => [this.identify(item), item]));
    const held = isAimedAt(this.pane);
    const kept = held ? [...this.#shown].map(([key, item]) => [key, { ...item, gone: true }]) : [];
    const all = [...new Map([...kept, ...now])];
    this.#total = all.length;
    this.#shown = new Map(all.slice(0, this.most + this.#added));
    return [...this.#shown.values()];
  }

  /** The button that shows more rows, or fewer again. A short list has none. */
  button() {
    const left = this.#total - this.#shown.size;
    const more = left > MOST_ADDED ? `${MOST_ADDED} more of` : "all";
    const text = left ? `Show ${more} ${count(this.#total)}` : `Show the first ${this.most}`;
    return this.#total > this.most && html("button", { class: "more" }, text);
  }
}
