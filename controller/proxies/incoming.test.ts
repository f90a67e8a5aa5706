import { expect, test } from "vitest";
import { checkIncoming } from "./incoming.ts";

// Sidecars outlive the controller that they started with, so these lines may be added to but never changed.
const PROTOCOL_1 = [
  '{"type":"hello","versions":[1],"release":"0.1.0","token":"t","epoch":0}',
  '{"type":"csr","request":1767225600000,"purpose":"mesh","root":"0123456789abcdef","csr":"PEM"}',
  '{"type":"holding","epoch":1767225600000,"certificates":[{"serial":"7f01","root":"0123456789abcdef","notAfter":1767312000000,"purpose":"workload-api"}],"before":1767225600001}',
  '{"type":"ack","sequence":1}',
  '{"type":"ack","sequence":2,"error":"a port is taken"}',
  '{"type":"lookup","request":1,"address":"192.0.2.7","port":80}',
];

test.each(PROTOCOL_1)("%s is read whole, also with a field from a later release", (line) => {
  expect(checkIncoming({ ...JSON.parse(line), later: true })).toEqual(JSON.parse(line));
});
