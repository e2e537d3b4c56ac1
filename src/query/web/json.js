// Reads and lays out an agent's JSON without changing what it says.

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|[{}[\],:]|[^\s{}[\],:"]+/g;
const MAX_INDENT = 40;

/**
 * The members of an object, or null if the text is no object or parsing would lose a part of it,
 * as it does with a name that is given twice or a number of twenty digits.
 * @param {string} text
 * @returns {[string, unknown][] | null}
 */
export function members(text) {
  try {
    const value = JSON.parse(text);
    const tokens = (text.match(TOKEN) ?? []).map(token =>
      token.startsWith('"') ? JSON.stringify(JSON.parse(token)) : token,
    );
    return tokens[0] === "{" && tokens.join("") === JSON.stringify(value)
      ? Object.entries(value)
      : null;
  } catch {
    return null;
  }
}

/**
 * Changes only the white space between tokens.
 * @param {string} json
 */
export function indented(json) {
  let depth = 0;
  let previous = "";
  const newLine = () => `\n${"  ".repeat(Math.min(Math.max(depth, 0), MAX_INDENT))}`;
  return (json.match(TOKEN) ?? [])
    .map(token => {
      const hasOpened = previous === "{" || previous === "[";
      const closes = token === "}" || token === "]";
      depth += Number(hasOpened) - Number(closes);
      const gap = hasOpened !== closes || previous === "," ? newLine() : "";
      previous = token;
      return gap + (token === ":" ? ": " : token);
    })
    .join("");
}
