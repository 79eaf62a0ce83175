// How wide a text is on the diagram, and how to cut one to fit. Widths are in font sizes.

const MOST_REMEMBERED = 20_000;

const ruler = document.createElement("canvas").getContext("2d");
ruler.font = `100px ${getComputedStyle(document.body).fontFamily}`;
const widths = new Map();

export function widthOf(text) {
  if (widths.size > MOST_REMEMBERED) widths.clear();
  if (!widths.has(text)) widths.set(text, ruler.measureText(text).width / 100);
  return widths.get(text);
}

/** Cut in the middle, since the names of one substation differ at the end. */
export function shortened(text, width) {
  if (widthOf(text) <= width) return text;
  const letters = [...text];
  for (let kept = Math.min(letters.length - 1, Math.ceil(3 * width)); kept > 1; kept--) {
    const tail = Math.floor(kept / 2);
    const cut = `${letters.slice(0, kept - tail).join("")}…${letters.slice(-tail).join("")}`;
    if (widthOf(cut) <= width) return cut;
  }
  return "…";
}
