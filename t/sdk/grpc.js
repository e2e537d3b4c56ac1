// usage: node grpc.js ADDRESS TOKEN [CA_FILE] <TurnRequest.json
// Runs one turn with grpc-js, compressed, and prints the answer's text.
const fs = require("node:fs");
const grpc = require("@grpc/grpc-js");
const { loadSync } = require("@grpc/proto-loader");

const [address, token, caFile] = process.argv.slice(2);
const contract = loadSync(`${__dirname}/../../proto/tightbeam/v1/tightbeam.proto`);
const controller = new (grpc.loadPackageDefinition(contract).tightbeam.v1.TightbeamController)(
  address,
  caFile ? grpc.credentials.createSsl(fs.readFileSync(caFile)) : grpc.credentials.createInsecure(),
  { "grpc.default_compression_algorithm": grpc.compressionAlgorithms.gzip },
);
const metadata = new grpc.Metadata();
metadata.set("authorization", `Bearer ${token}`);

controller.turn(JSON.parse(fs.readFileSync(0, "utf8")), metadata).on("data", (event) => {
  if (event.complete) process.stdout.write(event.complete.content[0].text.text);
});
