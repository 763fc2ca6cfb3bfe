import assert from "node:assert/strict";
import { ristretto255 } from "npm:@noble/curves@^2.0.1/ed25519.js";
import { generator, multiply, multiplyChecked, sessionKey } from "../../lib/secure/cpace.ts";
import { hex } from "../support/bytes.ts";

/** `testvectors.json` of the CFRG's draft-irtf-cfrg-cpace, draft 21, which is not ours to ship. */
const wanted = Deno.env.get("CPACE_VECTORS") ??
  `${import.meta.dirname}/../../../shared/vectors/cpace.json`;
const path = await Deno.stat(wanted).then(() => wanted, () => undefined);
const vectors = path &&
  JSON.parse(
    Deno.readTextFileSync(path),
    (_, value) => typeof value === "string" ? hex(value) : value,
  );

Deno.test("CPace matches the draft's vectors", { ignore: !path }, () => {
  const { PRS, CI, sid, g, ya, Ya, ADa, yb, Yb, ADb, K, ISK_IR } = vectors.G_Coffee25519;
  const point = generator(PRS, CI, sid);
  assert.deepEqual([point.toBytes(), multiply(ya, point), multiply(yb, point)], [g, Ya, Yb]);
  const shares = [{ point: Ya, data: ADa }, { point: Yb, data: ADb }];
  for (const [scalar, theirs] of [[ya, shares[1]], [yb, shares[0]]]) {
    assert.deepEqual(multiplyChecked(scalar, theirs.point), K);
    assert.deepEqual(new Uint8Array(sessionKey(scalar, theirs, sid, shares)), ISK_IR);
  }
});

Deno.test(
  "CPace takes the draft's valid point and refuses its invalid ones",
  { ignore: !path },
  () => {
    const { Valid: { s, X, ...products }, ...invalid } = vectors.G_Coffee25519_points;
    assert.deepEqual(
      [multiply(s, ristretto255.Point.fromBytes(X)), multiplyChecked(s, X)],
      Object.values(products),
    );
    assert.equal(Object.keys(invalid).length, 2);
    for (const point of Object.values(invalid)) {
      assert.throws(() => multiplyChecked(s, point), {
        code: "CORRUPT",
      });
    }
  },
);

Deno.test("the neutral point and a non-point are refused", () => {
  for (const byte of ["00", "ff"]) {
    assert.throws(() => multiplyChecked(hex("07"), hex(byte.repeat(32))), { code: "CORRUPT" });
  }
});
