import { once } from "node:events";
import { createConnection } from "node:net";
import { dirname, resolve } from "node:path";

/** `dir` is where to make it, if not in the usual place. */
export function tempFolder(dir) {
  const path = Deno.realPathSync(Deno.makeTempDirSync({ prefix: "sluice-test-", dir }));
  return {
    path,
    at: (name) => `${path}/${name}`,
    [Symbol.dispose]() {
      unlock(path);
      Deno.removeSync(path, { recursive: true });
    },
  };
}

function unlock(folder) {
  Deno.chmodSync(folder, 0o700);
  for (const entry of Deno.readDirSync(folder)) {
    if (entry.isDirectory) unlock(`${folder}/${entry.name}`);
  }
}

/** Makes files from `{ path: content }`. `{ link }` is a symlink, and `null` a folder. */
export function plant(root, entries) {
  for (const [name, content] of Object.entries(entries)) {
    const path = `${root}/${name}`;
    Deno.mkdirSync(content === null ? path : dirname(path), { recursive: true });
    if (content === null) continue;
    if (content.link && typeof content === "object") Deno.symlinkSync(content.link, path);
    else if (typeof content === "string") Deno.writeTextFileSync(path, content);
    else Deno.writeFileSync(path, content);
  }
}

/** Describes a tree as `{ path: content }`, with modes and times if `full`. */
export function survey(root, { full = false, read = Deno.readTextFileSync } = {}, prefix = "") {
  const found = {};
  for (const { name } of Deno.readDirSync(root)) {
    const path = `${root}/${name}`;
    const info = Deno.lstatSync(path);
    const content = info.isSymlink
      ? { link: Deno.readLinkSync(path) }
      : info.isFile
      ? read(path)
      : null;
    found[prefix + name] = full ? [content, info.mode, info.mtime.getTime()] : content;
    if (info.isDirectory) Object.assign(found, survey(path, { full, read }, `${prefix}${name}/`));
  }
  return found;
}

export const namesIn = (folder) => [...Deno.readDirSync(folder)].map(({ name }) => name).sort();

export const listen = () => Deno.listen({ hostname: "127.0.0.1", port: 0 });
export const connect = (port) => Deno.connect({ hostname: "127.0.0.1", port });

/** The two ends of a real connection. */
export async function socketPair() {
  using listener = listen();
  return await Promise.all([connect(listener.addr.port), listener.accept()]);
}

/**
 * A port that nothing listens on, and that no other test can take until it is disposed of. Its
 * `number` lies below the range from which systems give out port 0 and the ports of clients. It is
 * even, and a listener on the next one up tells other tests that it is taken.
 */
export function reservePort() {
  const bind = (port) => Deno.listen({ hostname: "127.0.0.1", port });
  // From a random start, so that a port is seldom used again while its old connections linger.
  const start = Math.floor(Math.random() * 5000);
  for (let step = 0; step < 5000; step++) {
    const number = 20_000 + 2 * ((start + step) % 5000);
    try {
      using undo = new DisposableStack();
      const guard = undo.use(bind(number + 1));
      bind(number).close();
      undo.move();
      return { number, [Symbol.dispose]: () => guard.close() };
    } catch (error) {
      if (!(error instanceof Deno.errors.AddrInUse)) throw error;
    }
  }
  throw new Error("no port is free");
}

/** The two ends of a connection in memory. `there` and `back` are what each direction goes through. */
export function memoryPair(there = new TransformStream(), back = new TransformStream()) {
  return [
    { readable: back.readable, writable: there.writable },
    { readable: there.readable, writable: back.writable },
  ];
}

/** A direction that records its bytes, and at `position` flips `bit` or, without one, is cut. */
export function wire({ position = Infinity, bit } = {}) {
  const seen = [];
  let offset = 0;
  const stream = new TransformStream({
    transform(chunk, controller) {
      const index = position - offset;
      offset += chunk.length;
      seen.push(chunk = chunk.slice());
      if (index < 0 || index >= chunk.length) return controller.enqueue(chunk);
      stream.struck = true;
      if (bit !== undefined) chunk[index] ^= 1 << bit;
      controller.enqueue(bit === undefined ? chunk.subarray(0, index) : chunk);
      if (bit === undefined) controller.terminate();
    },
  });
  return Object.assign(stream, { seen, struck: false });
}

export function installed(program) {
  return Deno.env.get("PATH").split(":").some((folder) => {
    try {
      return Deno.statSync(resolve(folder, program)).isFile;
    } catch {
      return false;
    }
  });
}

/** Runs a program that must succeed, and returns its stdout. */
export async function run(program, args, { input = new Uint8Array(), ...options } = {}) {
  const signal = AbortSignal.timeout(120_000);
  const piped = { stdin: "piped", stdout: "piped", stderr: "piped" };
  const child = new Deno.Command(program, { args, ...piped, signal, ...options }).spawn();
  const feeding = new Blob([input]).stream().pipeTo(child.stdin).catch(() => {});
  const { success, stdout, stderr } = await child.output();
  await feeding;
  if (!success) throw new Error(`${program} failed: ${new TextDecoder().decode(stderr)}`);
  return stdout;
}

export const isRoot = Deno.uid() === 0;

/** Connects, and returns a function that sends `bytes` and one that resets the connection. */
export async function resettable(port) {
  const socket = createConnection(port, "127.0.0.1").on("error", () => {});
  const closed = new Promise((resolve) => socket.on("close", resolve));
  await once(socket, "connect");
  return {
    write: (bytes) => new Promise((resolve) => socket.write(bytes, resolve)),
    reset: () => (socket.destroyed || socket.resetAndDestroy(), closed),
  };
}

/** Makes a self-signed certificate for 127.0.0.1. */
export async function certificate(temp, name) {
  const [cert, key] = [temp.at(`${name}.pem`), temp.at(`${name}.key`)];
  await run("openssl", [
    "req",
    "-x509",
    "-newkey",
    "ec",
    "-pkeyopt",
    "ec_paramgen_curve:P-256",
    "-nodes",
    "-subj",
    `/CN=${name}`,
    "-addext",
    "subjectAltName=IP:127.0.0.1",
    "-addext",
    "basicConstraints=CA:FALSE",
    "-out",
    cert,
    "-keyout",
    key,
  ]);
  return { cert, key, flags: ["--tls-cert", cert, "--tls-key", key] };
}

/** Gives all the files of a tree an old time, as only those are sent in packs. */
export function age(root) {
  for (const [name, content] of Object.entries(survey(root, { read: () => "" }))) {
    if (content === "") Deno.utimeSync(`${root}/${name}`, 1e9, 1e9);
  }
}

/** Whether a process is there, and is more than an exit status that nobody has collected. */
export async function isRunning(pid) {
  const { stdout } = await new Deno.Command("ps", { args: ["-o", "stat=", "-p", `${pid}`] })
    .output();
  return /^[^Z]/.test(new TextDecoder().decode(stdout).trim());
}

export async function untilGone(pid) {
  for (let tries = 0; await isRunning(pid); tries++) {
    if (tries === 500) throw new Error(`the process ${pid} is still there`);
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
}
