/** Row k holds the CRC of each byte followed by k zero bytes, for eight bytes a step. */
let table: Int32Array | undefined;

function buildTable(): Int32Array {
  const rows = new Int32Array(8 * 256);
  for (let byte = 0; byte < 256; byte++) {
    let crc = byte;
    for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? crc >>> 1 ^ 0xedb88320 : crc >>> 1;
    rows[byte] = crc;
  }
  for (let at = 256; at < rows.length; at++) {
    rows[at] = rows[at - 256] >>> 8 ^ rows[rows[at - 256] & 255];
  }
  return rows;
}

/** The CRC-32 of zlib, gzip and PNG, which no web API offers. */
export function crc32(bytes: Uint8Array): number {
  const rows = table ??= buildTable();
  let crc = -1;
  let at = 0;
  for (; at + 8 <= bytes.length; at += 8) {
    crc = rows[7 * 256 + ((crc ^ bytes[at]) & 255)] ^
      rows[6 * 256 + ((crc >>> 8 ^ bytes[at + 1]) & 255)] ^
      rows[5 * 256 + ((crc >>> 16 ^ bytes[at + 2]) & 255)] ^
      rows[4 * 256 + (crc >>> 24 ^ bytes[at + 3])] ^
      rows[3 * 256 + bytes[at + 4]] ^
      rows[2 * 256 + bytes[at + 5]] ^
      rows[256 + bytes[at + 6]] ^
      rows[bytes[at + 7]];
  }
  for (; at < bytes.length; at++) crc = crc >>> 8 ^ rows[(crc ^ bytes[at]) & 255];
  return ~crc >>> 0;
}
