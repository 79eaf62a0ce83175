// The chosen bus or branch, which the address names, and how it and its details come into sight.

import { byId } from "./dom.js";

const CLEARANCE_PX = 50; // between a chosen place and whatever covers the page

/** What the address names, such as "4" or "9-8". */
export function asked() {
  try {
    return decodeURIComponent(location.hash.slice(1));
  } catch {
    return location.hash.slice(1);
  }
}

/** The link that a click follows: the one under it, or else that of its table's row. */
function linkOf({ target, ctrlKey, metaKey, shiftKey }) {
  if (ctrlKey || metaKey || shiftKey || !target.closest(":is(aside, #listing, #events)")) return null;
  const selecting = !getSelection().isCollapsed;
  const link = target.closest("a") ?? (!selecting && target.closest("tbody tr")?.querySelector("a"));
  return link && (link.hash || link.search) ? link : null;
}

export class Navigation {
  #pending = { reveal: true }; // what is still to be done, once the chosen place is known

  constructor(diagram, listing, redraw) {
    Object.assign(this, { diagram, listing, redraw });
    addEventListener("hashchange", () => this.#seek());
    addEventListener("keydown", (event) => {
      if (event.key === "Escape" && !event.defaultPrevented) this.choose(null);
    });
    document.addEventListener("click", (event) => {
      const link = linkOf(event);
      if (!link) return;
      event.preventDefault();
      if (link.href !== location.href) history.pushState(null, "", link.href);
      this.#seek();
    });
    byId("unchoose").addEventListener("click", () => this.choose(null));
  }

  /** Choose a place, or none. Unless it is to be revealed, the diagram stays as it is. */
  choose(key, reveal = false) {
    history.replaceState(null, "", `#${key ?? ""}`);
    this.#seek(reveal);
  }

  #seek(reveal = true) {
    this.#pending = { reveal };
    this.redraw();
  }

  /** Bring the chosen place into sight, if that is still to be done. */
  update(key) {
    if (!(this.#pending && key && this.diagram.has(key))) return;
    if (this.#pending.reveal) {
      const fromTable = byId("listing").contains(document.activeElement);
      this.listing.open("diagram");
      this.diagram.reveal(key);
      if (fromTable) this.diagram.element.focus({ preventScroll: true });
    }
    this.#pending = null;
    this.#scrollTo(key);
  }

  /** The details are in the side panel, or on a phone they cover the bottom of the page. */
  #scrollTo(key) {
    const detail = byId("detail");
    const { top } = detail.getBoundingClientRect();
    if (getComputedStyle(detail).position !== "fixed") {
      const panel = detail.parentElement;
      const depth = top - panel.getBoundingClientRect().top;
      if (depth < 0 || depth > panel.clientHeight / 2) panel.scrollBy(0, depth);
      return;
    }
    detail.scrollTop = 0;
    const [ceiling, depth] = [byId("pinned").getBoundingClientRect().bottom, this.diagram.depthOf(key)];
    if (depth < ceiling + CLEARANCE_PX || depth > top - CLEARANCE_PX)
      scrollBy(0, depth - (ceiling + top) / 2);
  }
}
