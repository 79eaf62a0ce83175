// Fetching from the server.

export async function get(path, timeoutMs = 15_000) {
  const response = await fetch(`page/${path}`, { signal: AbortSignal.timeout(timeoutMs) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

/** Something that is slow to work out, and is fetched again only when what it rests on changes. */
export class Resource {
  #held = null;
  #busy = false;

  constructor(path, take) {
    Object.assign(this, { path, take });
  }

  async need(basis, query = "") {
    const wanted = JSON.stringify(basis);
    if (this.#busy || wanted === this.#held) return;
    this.#busy = true;
    const value = await get(this.path + query, 300_000).catch(() => null);
    this.#busy = false;
    if (!value) return;
    this.#held = wanted;
    this.take(value);
  }
}
