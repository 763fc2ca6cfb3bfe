import { connect, plant, reservePort, tempFolder } from "./system.ts";

/** An nginx on loopback, with its defaults and these `locations`. */
export async function nginx(locations) {
  await using undo = new AsyncDisposableStack();
  const [temp, port] = [undo.use(tempFolder()), undo.use(reservePort())];
  const folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    .map((kind) => `${kind}_temp_path ${temp.at(kind)};`).join(" ");
  plant(temp.path, {
    conf: `daemon off; master_process off; pid ${temp.at("pid")}; events {}
      http { access_log off; ${folders} server { listen 127.0.0.1:${port.number}; ${locations} } }`,
  });
  const args = ["-e", temp.at("log"), "-c", temp.at("conf")];
  const server = undo.use(new Deno.Command("nginx", { args }).spawn());
  let ended = false;
  server.status.then(() => ended = true);
  while (!await connect(port.number).then((conn) => (conn.close(), true), () => false)) {
    if (ended) throw new Error(Deno.readTextFileSync(temp.at("log")));
    await new Promise((next) => setTimeout(next, 20));
  }
  return Object.assign(undo.move(), { origin: `http://127.0.0.1:${port.number}` });
}
