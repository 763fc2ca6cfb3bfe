/** A reader needs this many light modules round the code. */
const QUIET_ZONE = 4;

/** A QR code as lines of text, two modules to a character. What is drawn is the light modules. */
export async function qrLines(text: string): Promise<string[]> {
  const { encode } = await import("npm:uqr@^0.1.3");
  const { data: dark } = encode(text, { border: QUIET_ZONE, ecc: "L" });
  return Array.from(
    { length: Math.ceil(dark.length / 2) },
    (_, line) =>
      dark[2 * line].map((top, column) =>
        "█▄▀ "[Number(top) + 2 * Number(dark[2 * line + 1]?.[column] ?? false)]
      ).join(""),
  );
}
