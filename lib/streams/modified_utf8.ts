/**
 * The string encoding of Java's `DataOutput.writeUTF`: each UTF-16 code unit is encoded alone as
 * UTF-8 would encode it, and NUL takes two bytes.
 *
 * @module
 */

export function encodeModifiedUtf8(text: string): Uint8Array {
  const bytes: number[] = [];
  for (let index = 0; index < text.length; index++) {
    const unit = text.charCodeAt(index);
    if (unit > 0 && unit < 0x80) bytes.push(unit);
    else if (unit < 0x800) bytes.push(0xc0 | unit >> 6, 0x80 | unit & 0x3f);
    else bytes.push(0xe0 | unit >> 12, 0x80 | unit >> 6 & 0x3f, 0x80 | unit & 0x3f);
  }
  return new Uint8Array(bytes);
}

/** Returns `undefined` for the input that Java rejects. */
export function decodeModifiedUtf8(bytes: Uint8Array): string | undefined {
  let text = "";
  for (let at = 0; at < bytes.length;) {
    let unit = bytes[at++];
    if (unit >= 0x80) {
      if (unit < 0xc0 || unit >= 0xf0) return undefined;
      let following = unit < 0xe0 ? 1 : 2;
      for (unit &= 0x3f >> following; following > 0; following--) {
        if (at === bytes.length || bytes[at] >> 6 !== 0b10) return undefined;
        unit = unit << 6 | bytes[at++] & 0x3f;
      }
    }
    text += String.fromCharCode(unit);
  }
  return text;
}
