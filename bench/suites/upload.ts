import { program, redirected, sluice } from "../processes.ts";
import { available, race, type Setup } from "../race.ts";

export async function upload(setup: Setup): Promise<void> {
  if (!available("curl")) return;
  const curl = (source: string, url: string) => ["curl", "-sf", "-T", source, url];
  await race(setup, { title: "An upload by curl", source: setup.file, bytes: setup.bytes }, [
    {
      name: "sluice receive --web",
      // The URL is fresh each time, so the client takes it from the listener's first event.
      listener: ({ port, output }) =>
        redirected(
          sluice("receive", "--web", "--json", "--port", port, "-o", output),
          "/dev/null",
          `${setup.folder}/events`,
        ),
      client: ({ source }) =>
        curl(
          source,
          JSON.parse(Deno.readTextFileSync(`${setup.folder}/events`).split("\n")[0]).url,
        ),
    },
    {
      name: "bare Deno.serve",
      listener: ({ port, output }) => program("bare_upload", port, output),
      client: ({ source, port }) => curl(source, `http://127.0.0.1:${port}/`),
    },
  ]);
}
