// echo.js PORT: stores what is PUT, compressed, and answers a GET with it.
const zlib = require("zlib");
const files = new Map([["/generation", zlib.gzipSync("first")]]);

require("http").createServer(async (request, response) => {
  if (request.method === "GET") return zlib.gunzip(files.get(request.url), (_, body) => response.end(body));
  const pieces = [];
  for await (const piece of request) pieces.push(piece);
  files.set(request.url, zlib.gzipSync(Buffer.concat(pieces)));
  response.end();
}).listen(Number(process.argv[2]), "127.0.0.1");
