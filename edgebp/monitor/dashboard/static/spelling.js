// The ways in which a name may be typed on a keyboard that lacks its letters.

const MOST_REMEMBERED = 100_000;

// Unicode does not divide these into a plain letter and an accent.
const PLAIN = {
  ß: "ss", æ: "ae", œ: "oe", þ: "th", ø: "o", ł: "l", đ: "d", ð: "d", ħ: "h", ı: "i", ŧ: "t", ŋ: "n",
  ς: "σ", "’": "'", "‘": "'", "–": "-", "—": "-",
};
// German and the Nordic languages also write these out.
const WRITTEN_OUT = { ä: "ae", ö: "oe", ü: "ue", ø: "oe", å: "aa" };

const swapped = (text, letters) => text.replace(/[^ -~]/g, (letter) => letters[letter] ?? letter);
const plain = (text) => swapped(text.normalize("NFKD").replace(/[\u0300-\u036f]/g, ""), PLAIN);

/** A text in lower case and with single spaces. It keeps its accents. */
export const tidied = (text) => text.normalize("NFC").toLowerCase().trim().replace(/\s+/g, " ");

const remembered = new Map();

/** "Münster" is "munster" and "muenster". */
export function spellings(text) {
  if (remembered.size > MOST_REMEMBERED) remembered.clear();
  if (!remembered.has(text)) {
    const forms = [tidied(text), swapped(tidied(text), WRITTEN_OUT)].map(plain);
    remembered.set(text, [...new Set(forms)].filter(Boolean));
  }
  return remembered.get(text);
}
