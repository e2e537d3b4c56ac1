// Finds a search's text again, by the rules of "What a text matches" in tightbeam-record(7).

// In these scripts, and among emoji, each character is a word.
const SINGLE = String.raw`[\p{scx=Han}\p{scx=Hira}\p{scx=Kana}\p{sc=Hang}\p{sc=Thai}\p{sc=Laoo}\p{sc=Tibt}\p{sc=Mymr}\p{sc=Khmr}\p{Extended_Pictographic}]`;
const LETTER = String.raw`(?:(?!${SINGLE})[\p{L}\p{N}\p{M}])`;
const SYMBOL = String.raw`[|&;<>$/\\~=]`;
const WORD = new RegExp(String.raw`(${LETTER}+)|${SYMBOL}|(?!\p{P})${SINGLE}`, "gu");
const GAP = String.raw`[^\p{L}\p{N}]*?`;
const ACCENTS = "[\\u0300-\\u036f]*";

/** @param {string} letter */
function withoutAccents(letter) {
  return (
    letter
      .normalize("NFD")
      .match(/^[a-z]/i)?.[0]
      .toLowerCase() ?? letter
  );
}

/** The Latin letters that have accents. */
const ACCENTED = [
  [0xc0, 0x250],
  [0x1e00, 0x1f00],
].flatMap(([first, end]) =>
  Array.from({length: end - first}, (_, i) => String.fromCodePoint(first + i)),
);

/** @param {string} letter */
function withAnyAccents(letter) {
  const plain = withoutAccents(letter);
  return `[${plain}${ACCENTED.filter(each => withoutAccents(each) === plain).join("")}]${ACCENTS}`;
}

/**
 * A pattern whose one group is the whole match, or null if the text has no word.
 * @param {string} text
 */
export function patternOf(text) {
  const words = [...text.normalize().matchAll(WORD)].map(([word, letters]) =>
    letters
      ? `(?<!${LETTER})${[...letters].map(withAnyAccents).join("")}(?!${LETTER})`
      : word.replace(/[|$\\]/, "\\$&"),
  );
  return words.length > 0 ? new RegExp(`(${words.join(GAP)})`, "iu") : null;
}
