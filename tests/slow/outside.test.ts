// Projects outside the checkout, with strict types, set up as docs/library.md says. They need npm.

import assert from "node:assert/strict";
import { text } from "../support/bytes.ts";
import { ROOT } from "../support/cli.ts";
import { installed, plant, run, tempFolder } from "../support/system.ts";

const manual = Deno.readTextFileSync(`${ROOT}/docs/library.md`);
const deno = (cwd, ...args) => run(Deno.execPath(), args, { cwd });

/** Each `@ts-expect-error` shows that a type has not become `any`. */
const MESSAGES = `
  const json = (peer: Parameters<typeof framed>[0]) =>
    framed(
      peer,
      new LineDecoderStream().map(({ text }): { n: number } => JSON.parse(text)),
      new LineEncoderStream().map((value: { n: number }) => JSON.stringify(value)),
    );
  // @ts-expect-error
  export const wrong = () => json(new TransformStream()).send("text");
  // @ts-expect-error
  export const misread = async (): Promise<string> => (await json(new TransformStream()).receive()).n;`;

const IN_DENO = `
  import { connect, framed, generateCode, LineDecoderStream, LineEncoderStream, listen, receive, send }
    from "@sluice/sluice";
  ${MESSAGES}
  const code = await generateCode();
  await using listener = await listen({ port: 0, code });
  await using client = await connect({ port: listener.port, code });
  const sending = send(client, [new File(["hi"], "a"), { name: "b.log", bytes: new Blob([]) }], { exclude: ["*.log"] });
  await using peer = await listener.accept();
  await receive(peer, { route: ({ path, size }) => new WritableStream({ close: () => console.log(path, \`\${size}\`) }) });
  await sending;`;

const IN_NODE = `
  import { connect, createServer, type AddressInfo } from "node:net";
  import type { TLSSocket } from "node:tls";
  import { DecoderStream, type FieldReader, FieldWriter, framed, LineDecoderStream, LineEncoderStream, NetworkError }
    from "@sluice/sluice/framing";
  import { ByteReader, ByteWriter } from "@sluice/sluice/streams";
  ${MESSAGES}
  export const others = (socket: TLSSocket) => [
    new ByteWriter(socket).write(new FieldWriter().writeUint8(1).bytes()),
    new DecoderStream({ decode: (input) => input.tryRead((fields: FieldReader) => fields.readInt16()) })
      .from(new ByteReader(socket)) satisfies ReadableStream<number>,
    NetworkError,
  ];
  const server = createServer(async (socket) => {
    const messages = json(socket);
    for await (const { n } of messages) await messages.send({ n: n + 1 });
    await messages.close();
    server.close();
  }).listen(0, "127.0.0.1", async () => {
    const messages = json(connect((server.address() as AddressInfo).port, "127.0.0.1"));
    await messages.send({ n: 1 });
    await messages.close();
    for await (const { n } of messages) console.log(\`\${n}\`);
  });`;

/** A project that has a `package.json`, and has installed the tarball and `more`. */
async function withTarball(temp, ...more) {
  const cwd = temp.at("app");
  plant(cwd, { "package.json": '{ "type": "module" }' });
  await deno(ROOT, "pack", "--allow-dirty", "--no-source-maps", "-o", temp.at("sluice.tgz"));
  await run("npm", ["install", "--no-audit", "--prefer-offline", "../sluice.tgz", ...more], {
    cwd,
  });
  return cwd;
}

Deno.test("the tarball in Deno", { ignore: !installed("npm") }, async () => {
  using temp = tempFolder();
  const cwd = await withTarball(temp);
  plant(cwd, { "main.ts": IN_DENO });
  assert.equal(text(await deno(cwd, "run", "-A", "--check", "main.ts")), "a 2\n");
});

Deno.test(
  "the tarball in Node, with no DOM in its types",
  { ignore: !installed("npm") },
  async () => {
    using temp = tempFolder();
    const cwd = await withTarball(temp, "typescript@5", "@types/node@20");
    plant(cwd, { "main.ts": IN_NODE });
    const flags = "--strict --target es2022 --module nodenext --lib esnext --types node main.ts";
    await run("node", ["node_modules/typescript/bin/tsc", ...flags.split(" ")], { cwd });
    assert.equal(text(await run("node", ["main.js"], { cwd })), "2\n");
  },
);

Deno.test(
  "a clone in Deno, with a package.json or without",
  { ignore: !installed("git") },
  async () => {
    using temp = tempFolder();
    await run("git", ["clone", "-q", "--depth=1", `file://${ROOT}`, "sluice"], { cwd: temp.path });
    const [, config] = /```json\n([^]*?)```/.exec(manual);
    for (const [name, more] of Object.entries({ plain: {}, mixed: { "package.json": "{}" } })) {
      plant(temp.at(name), { "deno.json": config, "main.ts": IN_DENO, ...more });
      assert.equal(text(await deno(temp.at(name), "run", "-A", "--check", "main.ts")), "a 2\n");
    }
  },
);
