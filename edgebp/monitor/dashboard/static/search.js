// Finding a bus or a branch by its numbers, its name or part of that. Several matches are listed.

import { byId, html, show } from "./dom.js";
import { count, place } from "./format.js";
import { keyOf } from "./model.js";

const MOST_LISTED = 8;

const folded = (text) => text.normalize("NFC").toLowerCase().trim().replace(/\s+/g, " ");

function numbered(model, text) {
  const [bus, to_bus, circuit] = text.match(/\d+/g) ?? [];
  const key = model.find({ bus, to_bus, circuit });
  return key ? [model.entries.get(key)] : [];
}

/** Those whose name is this text, and those whose name holds it. */
function named(entries, text) {
  const partly = entries.filter(({ name }) => name && folded(name).includes(text));
  return [partly.filter(({ name }) => folded(name) === text), partly];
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
  const text = folded(typed);
  if (!text) return [];
  if (!model.named) return numbered(model, text);
  const [exactly, partly] = named([...model.entries.values()], text);
  // A bare number is a number, even if something else has it for a name.
  const bare = /^[\d\s/,–-]+$/.test(text) ? numbered(model, text) : [];
  const titled = /^(bus|branch|line) ?[\d\s/,–-]+$/.test(text) ? numbered(model, text) : [];
  const found = firstFound(bare, exactly, titled, partly);
  return found.length ? found : between(model, text);
}

export class Search {
  #model = null;
  #input = byId("find").querySelector("input");

  constructor(onFound) {
    const take = (key) => {
      this.#list([]);
      onFound(key);
    };
    byId("find").addEventListener("submit", (event) => {
      event.preventDefault();
      const found = this.#matches();
      this.#input.setCustomValidity(found.length ? "" : "This grid has no such bus or branch.");
      if (!this.#input.reportValidity()) return;
      if (found.length === 1) return take(keyOf(found[0]));
      this.#list(found);
      byId("matches").querySelector("a").focus();
    });
    this.#input.addEventListener("input", () => {
      this.#input.setCustomValidity("");
      this.#list(this.#model?.named ? this.#matches() : []);
    });
    byId("matches").addEventListener("click", (event) => {
      const link = event.target.closest("a");
      if (link) take(link.hash.slice(1));
    });
    addEventListener("keydown", (event) => event.key === "Escape" && this.#list([]));
    addEventListener("click", ({ target }) => byId("find").contains(target) || this.#list([]));
  }

  update(model) {
    this.#model = model;
    this.#input.placeholder = model.named ? "Find name or 4-5" : "Find 4 or 4-5";
  }

  #matches() {
    return this.#model ? matches(this.#model, this.#input.value) : [];
  }

  #list(found) {
    const item = (entry) => {
      const kind = entry.to_bus == null ? "Bus" : "Branch";
      const name = html("bdi", {}, this.#model.nameOf(entry));
      return html("li", {}, html("a", { href: `#${keyOf(entry)}` }, `${kind} ${place(entry)} `, name));
    };
    const more = found.length - MOST_LISTED;
    show(
      byId("matches"),
      found.slice(0, MOST_LISTED).map(item),
      more > 0 && html("li", { class: "faint" }, `and ${count(more)} more`),
    );
  }
}
