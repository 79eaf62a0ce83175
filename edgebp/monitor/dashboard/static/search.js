// Finding a bus or a branch by its numbers, its name or part of that. Several matches are listed.

import { byId, html, show } from "./dom.js";
import { count, place } from "./format.js";
import { keyOf } from "./model.js";
import { spellings, tidied } from "./spelling.js";

const MOST_LISTED = 8;

function numbered(model, text) {
  const key = model.resolve((text.match(/\d+/g) ?? []).slice(0, 3).join("-"));
  return key ? [model.entries.get(key)] : [];
}

/** Those whose name is this text, and those whose name holds it. One spelt as typed comes first. */
function named(entries, text) {
  const typed = spellings(text);
  const where = (fits) => (entry) =>
    entry.name && spellings(entry.name).some((name) => typed.some((part) => fits(name, part)));
  const partly = entries.filter(where((name, part) => name.includes(part)));
  const asTyped = ({ name }) => tidied(name).includes(text);
  partly.sort((a, b) => asTyped(b) - asTyped(a));
  return [partly.filter(where((name, part) => name === part)), partly];
}

const firstFound = (...lists) => lists.find((list) => list.length) ?? [];

/** A name may hold a dash or a space of its own, so each one is tried as the divide. */
function divisions(text) {
  return [...text.matchAll(/ ?[-–/,] ?| to | /g)]
    .map(({ index, 0: mark }) => [text.slice(0, index), text.slice(index + mark.length)])
    .filter((parts) => parts.every(Boolean));
}

/** Branches by their two ends, and perhaps a circuit, each as a number or a name. */
function between(model, text) {
  const pick = (entries, field, part) =>
    /^\d+$/.test(part)
      ? entries.filter((entry) => entry[field] === Number(part))
      : firstFound(...named(entries, part));
  const ends = (part) => new Set(pick(model.buses, "bus", part).map(({ bus }) => bus));
  const joining = (a, b) =>
    model.branches.filter(
      ({ bus, to_bus }) => (a.has(bus) && b.has(to_bus)) || (b.has(bus) && a.has(to_bus)),
    );
  const [pairs, circuits] = [[], []];
  for (const [first, rest] of divisions(text)) {
    const near = ends(first);
    if (!near.size) continue;
    pairs.push(joining(near, ends(rest)));
    for (const [second, circuit] of divisions(rest))
      circuits.push(pick(joining(near, ends(second)), "circuit", circuit));
  }
  return [...new Set(firstFound(pairs.flat(), circuits.flat()))];
}

function matches(model, typed) {
  const text = tidied(typed);
  if (!text) return [];
  if (!model.named) return numbered(model, text);
  const [exactly, partly] = named([...model.entries.values()], text);
  // A bare number is a number, even if something else has it for a name.
  const bare = /^[\d\s/,–-]+$/.test(text) ? numbered(model, text) : [];
  const titled = /^(bus|branch|line) ?[\d\s/,–-]+$/.test(text) ? numbered(model, text) : [];
  const found = firstFound(bare, exactly, titled, partly);
  return found.length ? found : between(model, text);
}

/** A combobox: the focus stays in the field, while the arrow keys move among the matches. */
export class Search {
  #model = null;
  #input = byId("find").querySelector("input");
  #found = [];
  #active = -1; // the index of the highlighted match, if there is one

  constructor(onFound) {
    this.onFound = onFound;
    byId("find").addEventListener("submit", (event) => {
      event.preventDefault();
      this.#enter();
    });
    this.#input.addEventListener("input", () => {
      this.#input.setCustomValidity("");
      this.#list(this.#matches());
    });
    this.#input.addEventListener("keydown", (event) => this.#key(event));
    this.#input.addEventListener("blur", () => this.#list([]));
    // The field keeps the focus, or else the list would close before the click.
    byId("matches").addEventListener("mousedown", (event) => event.preventDefault());
    byId("matches").addEventListener("click", (event) => {
      event.preventDefault();
      const link = event.target.closest("a");
      if (link) this.#take(link.hash.slice(1));
    });
    byId("diagram").addEventListener("pointerdown", () => this.#input.blur());
  }

  update(model) {
    this.#model = model;
    this.#input.placeholder = model.named ? "Find name or 4-5" : "Find 4 or 4-5";
  }

  #matches() {
    return this.#model ? matches(this.#model, this.#input.value) : [];
  }

  #key(event) {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.isComposing) return;
    if (step) {
      const found = this.#found.length ? this.#found : this.#matches();
      const listed = Math.min(found.length, MOST_LISTED);
      const from = this.#active < 0 && step < 0 ? 0 : this.#active;
      this.#list(found, listed ? (from + step + listed) % listed : -1);
    } else if (event.key === "Escape" && this.#found.length) this.#list([]);
    else return;
    event.preventDefault();
  }

  /** Take the highlighted match, or the only one. Of several, highlight the first. */
  #enter() {
    const found = this.#active < 0 ? this.#matches() : [this.#found[this.#active]];
    this.#input.setCustomValidity(found.length ? "" : "This grid has no such bus or branch.");
    if (!this.#input.reportValidity()) return;
    if (found.length === 1) this.#take(keyOf(found[0]));
    else this.#list(found, 0);
  }

  #take(key) {
    this.#list([]);
    // A phone's keyboard would cover the details.
    if (matchMedia("(pointer: coarse)").matches) this.#input.blur();
    this.onFound(key);
  }

  #list(found, active = -1) {
    [this.#found, this.#active] = [found, active];
    const item = (entry, at) => {
      const kind = entry.to_bus == null ? "Bus" : "Branch";
      const option = { id: `match-${at}`, role: "option", "aria-selected": at === active, tabindex: -1 };
      const name = html("bdi", {}, this.#model.nameOf(entry));
      const link = html("a", { href: `#${keyOf(entry)}`, ...option }, `${kind} ${place(entry)} `, name);
      return html("li", { role: "none" }, link);
    };
    const more = found.length - MOST_LISTED;
    show(
      byId("matches"),
      found.slice(0, MOST_LISTED).map(item),
      more > 0 && html("li", { class: "faint", role: "none" }, `and ${count(more)} more`),
    );
    this.#input.setAttribute("aria-expanded", found.length > 0);
    if (active < 0) this.#input.removeAttribute("aria-activedescendant");
    else this.#input.setAttribute("aria-activedescendant", `match-${active}`);
  }
}
