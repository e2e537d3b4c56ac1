// Runs an official MCP server on a free loopback port, and prints the port. Its argument is a mode
// of server-everything, or "newest" for a server that speaks only 2026-07-28.
const http = require("node:http");
const net = require("node:net");
const { Readable } = require("node:stream");

// server-everything would listen on every interface.
const listen = net.Server.prototype.listen;
net.Server.prototype.listen = function () {
  return listen.call(this, Number(process.argv[3] ?? 0), "127.0.0.1", () => {
    process.stdout.write(`${this.address().port}\n`);
  });
};
console.log = console.error;

function serveNewest() {
  const { McpServer, createMcpHandler, fromJsonSchema } = require("@modelcontextprotocol/server");
  const inputSchema = fromJsonSchema({
    type: "object",
    properties: { message: { type: "string", "x-mcp-header": "Message" } },
  });
  const handler = createMcpHandler(() => {
    const server = new McpServer({ name: "newest", version: "1" });
    server.registerTool("echo", { inputSchema }, ({ message }) => ({
      content: [{ type: "text", text: `Echo: ${message}` }],
    }));
    return server;
  }, { legacy: "reject" });
  http.createServer(async (request, response) => {
    const { method, headers, url } = request;
    const body = method === "POST" ? Readable.toWeb(request) : undefined;
    const answer = await handler.fetch(
      new Request(`http://${headers.host}${url}`, { method, headers, body, duplex: "half" }));
    response.writeHead(answer.status, Object.fromEntries(answer.headers));
    response.end(Buffer.from(await answer.arrayBuffer()));
  }).listen();
}

if (process.argv[2] === "newest") serveNewest();
else import(require.resolve("@modelcontextprotocol/server-everything/dist/index.js"));
