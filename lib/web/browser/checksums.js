/** CRC-32, which no browser offers, and SHA-256, which none offers to a page on plain HTTP. */
export function checksums() {
  // Row k holds the CRC of each byte followed by k zero bytes, for sixteen bytes a step.
  const rows = new Int32Array(16 * 256);
  for (let at = 0; at < rows.length; at++) {
    let crc = at < 256 ? at : rows[at - 256];
    for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? crc >>> 1 ^ 0xedb88320 : crc >>> 1;
    rows[at] = crc;
  }

  /** @param {Uint8Array} bytes @param {number} before The CRC of the bytes that lead up to them. */
  const crc32 = (bytes, before = 0) => {
    const [view, t, { length }] = [new DataView(bytes.buffer, bytes.byteOffset), rows, bytes];
    let crc = ~before;
    let at = 0;
    for (; at + 16 <= length; at += 16) {
      const a = view.getInt32(at, true) ^ crc, b = view.getInt32(at + 4, true);
      const c = view.getInt32(at + 8, true), d = view.getInt32(at + 12, true);
      // deno-fmt-ignore
      crc =
        t[0x300 | d & 255] ^ t[0x200 | d >> 8 & 255] ^ t[0x100 | d >> 16 & 255] ^ t[d >>> 24] ^
        t[0x700 | c & 255] ^ t[0x600 | c >> 8 & 255] ^ t[0x500 | c >> 16 & 255] ^ t[0x400 | c >>> 24] ^
        t[0xb00 | b & 255] ^ t[0xa00 | b >> 8 & 255] ^ t[0x900 | b >> 16 & 255] ^ t[0x800 | b >>> 24] ^
        t[0xf00 | a & 255] ^ t[0xe00 | a >> 8 & 255] ^ t[0xd00 | a >> 16 & 255] ^ t[0xc00 | a >>> 24];
    }
    for (; at < length; at++) crc = crc >>> 8 ^ t[(crc ^ bytes[at]) & 255];
    return ~crc >>> 0;
  };

  // The constants of FIPS 180-4 are the first bits after the point in roots of the first primes.
  /** @type {number[]} */
  const primes = [];
  for (let n = 2; primes.length < 64; n++) if (primes.every((p) => n % p)) primes.push(n);
  /** @param {number} root */
  const fraction = (root) => root % 1 * 2 ** 32;
  const initial = Int32Array.from(primes.slice(0, 8), (prime) => fraction(Math.sqrt(prime)));
  const constants = Int32Array.from(primes, (prime) => fraction(Math.cbrt(prime)));
  const words = new Int32Array(64);
  /** @type {(word: number, bits: number) => number} */
  const turn = (word, bits) => word >>> bits | word << 32 - bits;

  /** @type {(state: Int32Array, bytes: Uint8Array) => void} Takes whole blocks of 64 bytes. */
  const absorb = (state, bytes) => {
    const view = new DataView(bytes.buffer, bytes.byteOffset);
    for (let at = 0; at < bytes.length; at += 64) {
      for (let n = 0; n < 16; n++) words[n] = view.getInt32(at + 4 * n);
      for (let n = 16; n < 64; n++) {
        const far = words[n - 15], near = words[n - 2];
        words[n] = (words[n - 16] + (turn(far, 7) ^ turn(far, 18) ^ far >>> 3) | 0) +
          (words[n - 7] + (turn(near, 17) ^ turn(near, 19) ^ near >>> 10) | 0);
      }
      let a = state[0], b = state[1], c = state[2], d = state[3];
      let e = state[4], f = state[5], g = state[6], h = state[7];
      for (let n = 0; n < 64; n++) {
        const first = (h + (turn(e, 6) ^ turn(e, 11) ^ turn(e, 25)) + (e & f ^ ~e & g) | 0) +
            (constants[n] + words[n] | 0) | 0;
        const second = (turn(a, 2) ^ turn(a, 13) ^ turn(a, 22)) + (a & b ^ a & c ^ b & c) | 0;
        h = g, g = f, f = e, e = d + first | 0, d = c, c = b, b = a, a = first + second | 0;
      }
      state[0] += a, state[1] += b, state[2] += c, state[3] += d;
      state[4] += e, state[5] += f, state[6] += g, state[7] += h;
    }
  };

  /** @param {Uint8Array} bytes Gives hex. */
  const sha256 = (bytes) => {
    const [state, over] = [initial.slice(), bytes.length % 64];
    absorb(state, bytes.subarray(0, bytes.length - over));
    const last = new Uint8Array(over < 56 ? 64 : 128);
    last.set([...bytes.subarray(bytes.length - over), 0x80]);
    new DataView(last.buffer).setBigUint64(last.length - 8, BigInt(8 * bytes.length));
    absorb(state, last);
    return Array.from(state, (word) => (word >>> 0).toString(16).padStart(8, "0")).join("");
  };

  return { crc32, sha256 };
}
