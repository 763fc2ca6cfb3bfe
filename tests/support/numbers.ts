import fc from "npm:fast-check@^4.3.0";

export const between = (min, max) => fc.integer({ min, max });

/** Arbitrary values for each number of a fixed width, by the name in its read and write methods. */
export const NUMBERS = {
  Uint8: between(0, 255),
  Int8: between(-128, 127),
  Uint16: between(0, 65535),
  Int16: between(-32768, 32767),
  Uint32: between(0, 2 ** 32 - 1),
  Int32: between(-(2 ** 31), 2 ** 31 - 1),
  BigUint64: fc.bigInt(0n, 2n ** 64n - 1n),
  BigInt64: fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n),
  Float32: fc.float(),
  Float64: fc.double(),
};
