// The least that Deno takes for a checked transfer: the same calls, with no streams, timers, names
// that are hidden until whole, or second look. `send SOURCE PORT MODE` goes to `receive OUTPUT PORT MODE`.
// A MODE is "file", "sealed" (the same, encrypted with a fixed key), "new" (a tree) or "unchanged".
// With "looks" after it, the receiver of a tree also makes the calls of the second look.

import { createCipheriv, createDecipheriv, hash } from "node:crypto";
import { crc32 } from "node:zlib";

const [role, path, port, mode, looks] = Deno.args;
const address = { hostname: "127.0.0.1", port: Number(port) };
const conn = role === "send" ? await Deno.connect(address) : await Deno.listen(address).accept();
const [HEAD, BLOCK, TAG] = [8, 512 * 1024, 16];
const buffer = new Uint8Array(HEAD + BLOCK + TAG);
const [view, body] = [new DataView(buffer.buffer), buffer.subarray(HEAD)];
const CIPHER = ["chacha20-poly1305", new Uint8Array(32), new Uint8Array(12), {
  authTagLength: TAG,
}] as const;

async function put(length: number): Promise<void> {
  if (mode === "sealed" && length > 0) {
    const cipher = createCipheriv(...CIPHER);
    const sealed = cipher.update(body.subarray(0, length));
    cipher.final();
    body.set(sealed);
    body.set(cipher.getAuthTag(), length);
    (sealed.buffer as ArrayBuffer).transfer(0);
    length += TAG;
  } else view.setUint32(4, crc32(body.subarray(0, length)));
  view.setUint32(0, length);
  for (let at = 0; at < HEAD + length;) at += await conn.write(buffer.subarray(at, HEAD + length));
}

async function fill(bytes: Uint8Array): Promise<Uint8Array> {
  for (let at = 0; at < bytes.length;) at += await conn.read(bytes.subarray(at)) ?? Deno.exit(1);
  return bytes;
}

async function* blocks(): AsyncGenerator<Uint8Array> {
  while (await fill(buffer.subarray(0, HEAD)), view.getUint32(0) > 0) {
    const bytes = await fill(body.subarray(0, view.getUint32(0)));
    if (mode === "sealed") {
      const decipher = createDecipheriv(...CIPHER).setAuthTag(bytes.subarray(-TAG));
      const plain = decipher.update(bytes.subarray(0, -TAG));
      decipher.final();
      yield plain;
      (plain.buffer as ArrayBuffer).transfer(0);
    } else yield crc32(bytes) === view.getUint32(4) ? bytes : Deno.exit(1);
  }
}

/** A tree is folders of small files. Each file is the lengths of its path and its content, and those. */
async function sendTree(): Promise<void> {
  let at = 0;
  for (const folder of Deno.readDirSync(path)) {
    for (const { name } of Deno.readDirSync(`${path}/${folder.name}`)) {
      const named = new TextEncoder().encodeInto(`${folder.name}/${name}`, body.subarray(at + 4));
      const [disk, room] = [
        `${path}/${folder.name}/${name}`,
        body.subarray(at + 4 + named.written),
      ];
      Deno.lstatSync(disk);
      const file = Deno.openSync(disk);
      let size = file.readSync(room)!;
      file.statSync();
      file.close();
      if (mode === "unchanged") {
        size = room.setFromHex(hash("sha256", room.subarray(0, size))).written;
      }
      view.setUint32(HEAD + at, named.written << 16 | size);
      if ((at += 4 + named.written + size) > (mode === "new" ? BLOCK / 2 : BLOCK / 32)) {
        await put(at);
        at = 0;
      }
    }
  }
  if (at > 0) await put(at);
}

async function receiveTree(): Promise<void> {
  const [decoder, time, room] = [new TextDecoder(), new Date(1e12), new Uint8Array(65536)];
  const inodes = new Map<string, number | null>();
  let made = "";
  for await (const bytes of blocks()) {
    for (let at = 0; at < bytes.length;) {
      const [named, size] = [view.getUint16(HEAD + at), view.getUint16(HEAD + at + 2)];
      const disk = `${path}/${decoder.decode(bytes.subarray(at + 4, at += 4 + named))}`;
      const content = bytes.subarray(at, at += size);
      if (mode === "unchanged") {
        const { ino } = Deno.lstatSync(disk);
        if (looks) inodes.set(disk, ino);
        using file = Deno.openSync(disk);
        if (hash("sha256", room.subarray(0, file.readSync(room)!)) !== content.toHex()) {
          Deno.exit(1);
        }
        continue;
      }
      const folder = disk.slice(0, disk.lastIndexOf("/"));
      if (folder !== made) Deno.mkdirSync(made = folder, { recursive: true });
      using file = Deno.openSync(disk, { write: true, createNew: true });
      file.writeSync(content);
      file.utimeSync(time, time);
      if (looks) inodes.set(disk, file.statSync().ino);
    }
  }
  inodes.forEach((ino, disk) => Deno.lstatSync(disk).ino === ino || Deno.exit(1));
}

async function sendFile(): Promise<void> {
  using file = Deno.openSync(path);
  for (let count; (count = file.readSync(body.subarray(0, BLOCK)));) await put(count);
}

const isTree = mode === "new" || mode === "unchanged";
if (role === "send") {
  await (isTree ? sendTree() : sendFile());
  await put(0);
} else if (isTree) await receiveTree();
else {
  const file = Deno.createSync(path);
  for await (const bytes of blocks()) {
    for (let at = 0; at < bytes.length;) at += file.writeSync(bytes.subarray(at));
  }
}
