// The proxy forwards a path as it came, and servers differ in how they read one. So a rule must hold for every reading.

/** Honest paths have a few. One with more is not worth the work, and is refused. */
const MAX_READINGS = 16;

const UNUSUAL = /[%\\;#]|\/[/.]/;

/** Each is done by some servers and not by others. They are in the order that servers do them. */
const STEPS: ((path: string) => string)[] = [
  (path) => path.replace(/#.*/s, ""),
  stripParameters,
  (path) => decodeUnreserved(path.replaceAll("%25", "%")),
  (path) => path.replaceAll(/%(2F|5C|3B)/g, decodeURIComponent),
  (path) => path.replace(/%00.*/s, ""),
  (path) => path.replaceAll("\\", "/"),
  stripParameters,
  mergeSlashes,
  removeDotSegments,
  mergeSlashes,
];

/** A request target without its query, and without the scheme and host of the absolute form. */
export function pathOf(target: string): string {
  const query = target.indexOf("?");
  const path = query === -1 ? target : target.slice(0, query);
  return path.startsWith("/") ? path : path.replace(/^[a-z][a-z0-9+.-]*:\/\/[^/\\#]*\/?/i, "/");
}

/** Whether every server reads the path as it is written. */
export function isPlainPath(path: string): boolean {
  return !UNUSUAL.test(path);
}

/** Every path that a server might take this one to mean; undefined when there are too many. */
export function readingsOf(path: string): string[] | undefined {
  const readings = new Set([decodeUnreserved(path)]);
  for (const step of STEPS) {
    for (const reading of [...readings]) readings.add(step(reading));
    if (readings.size > MAX_READINGS) return undefined;
  }
  return [...readings];
}

/** RFC 3986 §6.2.2: these escapes mean their character everywhere, and the case of the others does not matter. */
function decodeUnreserved(path: string): string {
  return path.replaceAll(/%[0-9a-f]{2}/gi, (escaped) => {
    const character = String.fromCharCode(Number.parseInt(escaped.slice(1), 16));
    return /[\w.~-]/.test(character) ? character : escaped.toUpperCase();
  });
}

/** Servlet containers drop `;name=value` from each segment, so that `..;` goes up a level. */
function stripParameters(path: string): string {
  return path.replaceAll(/;[^/]*/g, "");
}

function mergeSlashes(path: string): string {
  return path.replaceAll(/\/{2,}/g, "/");
}

/** RFC 3986 §5.2.4. */
function removeDotSegments(path: string): string {
  const [first = "", ...segments] = path.split("/");
  const kept: string[] = [];
  for (const [index, segment] of segments.entries()) {
    if (segment === "..") kept.pop();
    if (segment !== "." && segment !== "..") kept.push(segment);
    else if (index === segments.length - 1) kept.push("");
  }
  return [first, ...kept].join("/");
}
