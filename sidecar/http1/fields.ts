// A head's fields, looked up in the text that it came as, so that it can be forwarded byte for byte.
import type { Headers } from "../exchange/exchange.ts";

/** Each field takes this many entries of `fields`. */
export const FIELD = 4;

export class Fields implements Headers {
  readonly text: string;
  /** As `HeadReader` found them. */
  protected readonly fields: number[];

  constructor(text: string, fields: number[]) {
    this.text = text;
    this.fields = fields;
  }

  get byteLength(): number {
    return this.text.length;
  }

  header(name: string): string | undefined {
    let found: string | undefined;
    for (let field = 0; field < this.fields.length; field += FIELD) {
      if (!this.isNamed(field, name)) continue;
      found = found === undefined ? this.valueAt(field) : `${found},${this.valueAt(field)}`;
    }
    return found;
  }

  /** The text less the fields with these names, plus `lines` at the end. */
  rewritten(dropped: readonly string[], lines: string): string {
    const { text } = this;
    let result = "";
    let from = 0;
    for (let field = 0; dropped.length > 0 && field < this.fields.length; field += FIELD) {
      if (!this.#isAmong(field, dropped)) continue;
      const start = this.fields[field]!;
      result += text.slice(from, start);
      from = text.indexOf("\n", start) + 1;
    }
    const blankLine = text.length - (text.charCodeAt(text.length - 2) === 13 ? 2 : 1);
    return `${result}${text.slice(from, blankLine)}${lines}\r\n`;
  }

  #isAmong(field: number, names: readonly string[]): boolean {
    for (const name of names) {
      if (this.nameLength(field) !== name.length) continue;
      if (this.isNamed(field, name)) return true;
      // Servers that follow CGI read an underscore as a hyphen.
      const spelt = this.text.slice(this.fields[field], this.fields[field + 1]);
      if (spelt.includes("_") && spelt.toLowerCase().replaceAll("_", "-") === name) return true;
    }
    return false;
  }

  protected nameLength(field: number): number {
    return this.fields[field + 1]! - this.fields[field]!;
  }

  protected isNamed(field: number, name: string): boolean {
    if (this.nameLength(field) !== name.length) return false;
    const start = this.fields[field]!;
    for (let index = 0; index < name.length; index++) {
      const code = this.text.charCodeAt(start + index);
      if ((code >= 65 && code <= 90 ? code + 32 : code) !== name.charCodeAt(index)) return false;
    }
    return true;
  }

  protected valueAt(field: number): string {
    return this.text.slice(this.fields[field + 2], this.fields[field + 3]);
  }
}
