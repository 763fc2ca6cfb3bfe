// Opens the first two arguments. Each is a path or a port; a port to read from is listened on.

const [from, to] = Deno.args;
const hostname = "127.0.0.1";
export const source = /^\d+$/.test(from)
  ? await Deno.listen({ hostname, port: +from }).accept()
  : await Deno.open(from);
export const destination = /^\d+$/.test(to)
  ? await Deno.connect({ hostname, port: +to })
  : await Deno.create(to);
