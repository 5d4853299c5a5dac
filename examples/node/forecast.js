// Forecasts a series and plans a job, from the .proto files alone: node forecast.js [HOST:PORT]
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

const protos = fileURLToPath(new URL("../../protos", import.meta.url));
const contract = protoLoader.loadSync("lowtide/v1/gateway.proto", { includeDirs: [protos], longs: Number });
const { GatewayService } = grpc.loadPackageDefinition(contract).lowtide.v1;
const gateway = new GatewayService(process.argv[2] ?? "127.0.0.1:50050", grpc.credentials.createInsecure());

const metadata = new grpc.Metadata();
if (process.env.LOWTIDE_TOKEN) metadata.set("authorization", `Bearer ${process.env.LOWTIDE_TOKEN}`);
const call = (method, request) =>
  promisify(gateway[method]).call(gateway, request, metadata, { deadline: Date.now() + 60_000 });

// Thirty simulated days up to the present hour, cleanest at noon UTC. NaN marks a gap.
const HOUR = 3600;
const firstHour = Math.floor(Date.now() / 1000 / HOUR) - 720;
const values = Array.from({ length: 720 }, (_, n) => 300 + 80 * Math.cos(((firstHour + n) * Math.PI) / 12));
values[700] = NaN;
const series = { grid: "simulated", startTime: { seconds: firstHour * HOUR }, step: { seconds: HOUR }, values };

const { results } = await call("Forecast", { inputs: [{ series }], options: { horizon: { seconds: 24 * HOUR } } });
const { values: ahead, interval, model, unit } = results[0].forecast;
console.log(`${model.id}: ${ahead.length} hours in ${unit}; the first is ${ahead[0].toFixed(0)}`);
console.log(`95% interval: ${interval.lower[0].toFixed(0)} to ${interval.upper[0].toFixed(0)}`);

const job = { duration: { seconds: HOUR }, within: { seconds: 26 * HOUR } };
const { plan } = (await call("Schedule", { job, inputs: [{ series }] })).schedule;
console.log(`start at ${new Date(plan.slots[0].startTime.seconds * 1000).toISOString()}`);
gateway.close();
