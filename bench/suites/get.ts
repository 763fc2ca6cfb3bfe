import { basename } from "node:path";
import { daemon, locate, sluice } from "../processes.ts";
import { available, race, type Setup } from "../race.ts";

export async function get(setup: Setup): Promise<void> {
  if (!available("nginx")) return;
  const { folder } = setup;
  await using nginx = await daemon((port) => {
    const scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((use) =>
      `${use}_temp_path ${folder};`
    ).join(" ");
    const server = `server { listen 127.0.0.1:${port}; root ${folder}; }`;
    const user = Deno.uid() === 0 ? "user root;" : "";
    Deno.writeTextFileSync(
      `${folder}/nginx.conf`,
      `${user} daemon off; master_process off; pid ${folder}/nginx.pid; events {} http { access_log off; sendfile on; ${scratch} ${server} }`,
    );
    return [locate("nginx")!, "-e", "stderr", "-c", `${folder}/nginx.conf`];
  });
  const url = (source: string) => `http://127.0.0.1:${nginx.port}/${basename(source)}`;
  await race(setup, { title: "A download from nginx", source: setup.file, bytes: setup.bytes }, [
    {
      name: "sluice get",
      client: ({ source, output }) => sluice("get", url(source), "-o", output),
    },
    {
      name: "curl",
      needs: "curl",
      client: ({ source, output }) => ["curl", "-sf", "-o", output, url(source)],
    },
  ]);
}
