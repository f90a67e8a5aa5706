// Bytes as text without Buffer, so that it runs in a browser.

/** One character for each byte. */
export function toLatin1(bytes: Uint8Array): string {
  const ARGUMENTS_PER_CALL = 4096;
  let text = "";
  for (let at = 0; at < bytes.length; at += ARGUMENTS_PER_CALL) {
    text += String.fromCharCode(...bytes.subarray(at, at + ARGUMENTS_PER_CALL));
  }
  return text;
}

export function fromLatin1(text: string): Uint8Array {
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return bytes;
}
