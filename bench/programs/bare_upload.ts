/** The least that Deno needs to save one upload: `PORT FILE`. */

const [port, path] = Deno.args;
const server = Deno.serve(
  { hostname: "127.0.0.1", port: Number(port), onListen() {} },
  async ({ body }) => {
    await body!.pipeTo((await Deno.create(path)).writable);
    server.shutdown();
    return new Response();
  },
);
