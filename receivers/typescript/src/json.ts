// Takes JSON apart and keeps the text of each part. Malformed text throws a SyntaxError.

/** An integer that a number cannot hold exactly is a bigint. */
export type Json = null | boolean | number | bigint | string | Json[] | { [key: string]: Json };

const INTEGER = /^-?\d+$/;

export function parse(text: string): Json {
  if (!/\d{16}/.test(text)) return JSON.parse(text) as Json;
  // Not every runtime shows a reviver the source text, so large integers pass through as marked strings.
  const mark = crypto.randomUUID();
  const revive = (_key: string, value: unknown) =>
    typeof value === "string" && value.startsWith(mark) ? BigInt(value.slice(mark.length)) : value;
  return JSON.parse(markLargeIntegers(text, mark), revive) as Json;
}

/** Checks a whole document, which the functions below take for granted, and gives its fields. */
export function document(bytes: Uint8Array): Map<string, string> {
  const text = new TextDecoder("utf-8", { fatal: true }).decode(bytes);
  JSON.parse(text);
  return fields(text.trim());
}

/** The text of each value of an object. */
export function fields(text: string): Map<string, string> {
  const found = new Map<string, string>();
  const all = parts(text, "{");
  for (let index = 0; index < all.length; index += 2) {
    found.set(string(all[index]), all[index + 1] ?? "");
  }
  return found;
}

/** The text of each item of an array. */
export function items(text = ""): string[] {
  return parts(text, "[");
}

export function string(text = ""): string {
  if (!text.startsWith('"')) throw new SyntaxError("a string is missing");
  return JSON.parse(text) as string;
}

export function count(text = ""): number {
  if (!/^\d+$/.test(text) || !Number.isSafeInteger(Number(text))) throw new SyntaxError("a whole number is missing");
  return Number(text);
}

function parts(text: string, opening: string): string[] {
  if (!text.startsWith(opening)) throw new SyntaxError(`${opening} is missing`);
  const found: string[] = [];
  let depth = 0;
  let start = 1;
  for (let at = 1; at < text.length - 1; at++) {
    const character = text[at];
    if (character === '"') {
      at = closingQuote(text, at);
    } else if (character === "{" || character === "[") {
      depth++;
    } else if (character === "}" || character === "]") {
      depth--;
    } else if (depth === 0 && (character === "," || character === ":")) {
      found.push(text.slice(start, at).trim());
      start = at + 1;
    }
  }
  const last = text.slice(start, -1).trim();
  if (last) found.push(last);
  return found;
}

function closingQuote(text: string, opening: number): number {
  let at = opening + 1;
  while (at < text.length && text[at] !== '"') {
    at += text[at] === "\\" ? 2 : 1;
  }
  return at;
}

function markLargeIntegers(text: string, mark: string): string {
  const quoteOrNumber = /"|-?\d[\d.eE+-]*/g;
  let marked = "";
  let copied = 0;
  for (let found = quoteOrNumber.exec(text); found; found = quoteOrNumber.exec(text)) {
    const token = found[0];
    if (token === '"') {
      quoteOrNumber.lastIndex = closingQuote(text, found.index) + 1;
    } else if (INTEGER.test(token) && !Number.isSafeInteger(Number(token))) {
      marked += `${text.slice(copied, found.index)}"${mark}${token}"`;
      copied = quoteOrNumber.lastIndex;
    }
  }
  return marked + text.slice(copied);
}
