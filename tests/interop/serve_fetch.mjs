// Serves a module's default `{ fetch }` on Node, as Bun and Deno do by themselves.

import { createServer } from "node:http";
import { Readable } from "node:stream";
import { pathToFileURL } from "node:url";

const { default: app } = await import(pathToFileURL(process.argv[2]));

const server = createServer(async (incoming, outgoing) => {
  const { method, headers } = incoming;
  const options = { method, headers, body: Readable.toWeb(incoming), duplex: "half" };
  const response = await app.fetch(new Request(`http://${headers.host}${incoming.url}`, options));
  outgoing.writeHead(response.status).end(await response.text());
});
server.listen(process.env.PORT, "127.0.0.1");
