// Filters as people type them, such as: year >= 2020, name ~ beach

const OPERATORS = { "=": "$eq", "!=": "$ne", "<": "$lt", "<=": "$lte", ">": "$gt", ">=": "$gte", "~": "$icontains" };
const QUOTED = String.raw`"(?:[^"\\]|\\.)*"`;
const PART = new RegExp(`(?:${QUOTED}|[^,])+`, "g");
const CONDITION = new RegExp(String.raw`^(${QUOTED}|.+?)\s*(!=|<=|>=|[=<>~])\s*(.+)$`);
const LITERAL = /^(-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?|true|false|null)$/;

function asJsonString(text) {
  if (!/^".*"$/.test(text)) return JSON.stringify(text);
  try {
    return JSON.stringify(JSON.parse(text));
  } catch {
    return JSON.stringify(text.slice(1, -1)); // Its backslashes are those of a path.
  }
}

// The JSON of a typed filter. It stays text throughout, since parsing would round large integers.
export function filterJson(text) {
  if (!text) return "null";
  if (text.startsWith("{")) {
    try {
      JSON.parse(text);
    } catch (error) {
      throw new Error(`The filter is not JSON: ${error.message}`);
    }
    return text;
  }
  const conditions = (text.match(PART) ?? []).filter((part) => part.trim()).map((part) => {
    const [, key, sign, value] = part.trim().match(CONDITION) ?? [];
    if (!sign) throw new Error(`The filter “${part.trim()}” is not a condition such as: year >= 2020`);
    const operand = sign !== "~" && LITERAL.test(value) ? value : asJsonString(value);
    return `{${asJsonString(key)}: {"${OPERATORS[sign]}": ${operand}}}`;
  });
  return `{"$and": [${conditions}]}`;
}

// A typed filter with one more condition: that a key has a value, which is given as JSON.
export function withCondition(text, key, value) {
  const quoted = JSON.stringify(key);
  if (text.startsWith("{") || /^[[{]/.test(value)) {
    const conditions = [text && filterJson(text), `{${quoted}: {"$eq": ${value}}}`];
    return `{"$and": [${conditions.filter(Boolean).join(", ")}]}`;
  }
  return [text, `${/^[\w.-]+$/.test(key) ? key : quoted} = ${value}`].filter(Boolean).join(", ");
}
