// AWS Private CA against moto. It signs at once and for a year, so a relay in front shows what was asked and adds delays.
import { ACMPCA } from "@aws-sdk/client-acm-pca";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { openIssuer } from "../../controller/issuers/index.ts";
import { makeContext } from "../../controller/issuers/testing/context.ts";
import { createAwsPcaIssuer, readCertificates } from "../../shared/pki/index.ts";
import { type Reply, serve } from "../../shared/pki/testing/server.ts";
import { freePort } from "../local/testing/index.ts";
import { type Server, startServer } from "./issuers/servers.ts";
import { NAMES, obtain } from "./issuers/workload.ts";

const credentials = { accessKeyId: "testing", secretAccessKey: "secret-of-the-test" };
let moto: Server;
let endpoint: string;
let arn: string;
let root: string;

beforeAll(async () => {
  const port = await freePort();
  endpoint = `http://127.0.0.1:${port}`;
  moto = await startServer(["moto_server", "-H", "127.0.0.1", "-p", `${port}`], {}, () =>
    fetch(`${endpoint}/moto-api/`),
  );

  const admin = new ACMPCA({ region: "eu-west-1", endpoint, credentials, defaultsMode: "standard" });
  const SigningAlgorithm = "SHA256WITHRSA";
  const created = await admin.createCertificateAuthority({
    CertificateAuthorityType: "ROOT",
    CertificateAuthorityConfiguration: { KeyAlgorithm: "RSA_2048", SigningAlgorithm, Subject: { CommonName: "Mesh" } },
  });
  arn = created.CertificateAuthorityArn!;
  const ca = { CertificateAuthorityArn: arn };
  const { CertificateArn } = await admin.issueCertificate({
    ...ca,
    Csr: Buffer.from((await admin.getCertificateAuthorityCsr(ca)).Csr!),
    SigningAlgorithm,
    TemplateArn: "arn:aws:acm-pca:::template/RootCACertificate/V1",
    Validity: { Type: "YEARS", Value: 10 },
  });
  root = (await admin.getCertificate({ ...ca, CertificateArn })).Certificate!;
  await admin.importCertificateAuthorityCertificate({ ...ca, Certificate: Buffer.from(root) });
  admin.destroy();
});
afterAll(() => moto?.stop());

/** `faults` lists, for an action, the exceptions to answer with before it is passed on. */
async function relayed(faults: Record<string, string[]> = {}, timeoutMs?: number) {
  const calls: Record<string, Record<string, unknown>[]> = {};
  const relay = await serve(async ({ headers, body }): Promise<Reply> => {
    const action = String(headers["x-amz-target"]).split(".")[1]!;
    calls[action] = [...(calls[action] ?? []), JSON.parse(body.toString())];
    const fault = faults[action]?.shift();
    if (fault) return [400, { __type: fault, message: `${fault} from the test` }];
    const passed = ["authorization", "content-type", "x-amz-target"].map((name) => [name, String(headers[name])]);
    const answer = await fetch(endpoint, { method: "POST", headers: Object.fromEntries(passed), body });
    return [answer.status, await answer.text()];
  });
  const issuer = createAwsPcaIssuer({ arn, endpoint: relay, credentials, timeoutMs });
  onTestFinished(() => issuer.close?.());
  return { issuer, calls };
}

test("issues through throttling, waits while it is pending, fetches and revokes", async () => {
  const pending = "RequestInProgressException";
  const { issuer, calls } = await relayed({
    IssueCertificate: ["ThrottlingException"],
    GetCertificate: [pending, pending],
  });
  const start = Date.now();
  const { leaf, roots } = await obtain(issuer, 600_000);
  expect([leaf.uris, roots]).toEqual([NAMES.uris, readCertificates(root)]);

  const [first, retry] = calls.IssueCertificate!;
  expect(retry).toEqual(first);
  expect(first).toMatchObject({
    SigningAlgorithm: "SHA256WITHRSA",
    IdempotencyToken: expect.stringMatching(/^\w{36}$/),
  });
  const { Type, Value } = first!.Validity as { Type: string; Value: number };
  expect([Type, Value * 1000 > start + 598_000, Value * 1000 <= Date.now() + 600_000]).toEqual([
    "ABSOLUTE",
    true,
    true,
  ]);

  await issuer.revoke!(leaf, { reason: "superseded" });
  expect(calls.RevokeCertificate).toMatchObject([
    { CertificateSerial: leaf.serial.match(/../g)!.join(":"), RevocationReason: "SUPERSEDED" },
  ]);
});

test("a refusal is named, and a request that stays pending is given up", async () => {
  await expect(obtain((await relayed({ IssueCertificate: ["AccessDeniedException"] })).issuer)).rejects.toMatchObject({
    code: "ISSUER_REFUSED",
    message: expect.stringContaining("AccessDeniedException from the test"),
  });
  const stuck = await relayed({ GetCertificate: new Array(99).fill("RequestInProgressException") }, 1000);
  await expect(obtain(stuck.issuer)).rejects.toThrow("did not answer within 1 s");
});

test("serves as a mesh root, with its credentials in a Secret", async () => {
  const { context, putSecret } = await makeContext();
  await putSecret("aws", {
    AWS_ACCESS_KEY_ID: credentials.accessKeyId,
    AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
  });
  const issuer = await openIssuer({ awsPca: { arn, endpoint, credentials: { secretRef: { name: "aws" } } } }, context);
  onTestFinished(() => issuer.close?.());
  expect((await obtain(issuer)).roots).toEqual(readCertificates(root));
});
