// Asks the installed controller for certificates as a sidecar would, with tokens that the API server minted.
import { connect } from "node:tls";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { createCsr } from "../../shared/pki/csr.ts";
import { generateKey } from "../../shared/pki/keys.ts";
import { type ControllerMessage, PROTOCOL_VERSIONS } from "../../shared/protocol/messages.ts";
import { MessageStream } from "../../shared/protocol/stream.ts";
import { workloadNames } from "../../shared/protocol/workload-names.ts";
import { apply, CONTROL_PLANE, get, kubectl, podTemplate, until, useNamespace } from "./testing/index.ts";

const namespace = useNamespace("tokens");

/** No node takes these pods, so no real sidecar competes for their identity. */
function waitingPod(name: string, annotations = {}) {
  const { metadata, spec } = podTemplate({
    name,
    annotations,
    pod: { schedulingGates: [{ name: "postern.mesh/test" }] },
  });
  return { apiVersion: "v1", kind: "Pod", metadata: { ...metadata, namespace, name }, spec };
}

beforeAll(() =>
  apply([
    waitingPod("stays"),
    waitingPod("goes"),
    waitingPod("bare", { "openservicemesh.io/sidecar-injection": "disabled" }),
  ]),
);

function tokenFor(pod: string | undefined, audience = "postern.mesh") {
  const binding = pod ? ["--bound-object-kind=Pod", `--bound-object-name=${pod}`] : [];
  return kubectl(["create", "token", "default", "-n", namespace, `--audience=${audience}`, ...binding]);
}

/** Resolves to the controller's last word. */
async function askForCertificate(token: string, serviceAccount = "default") {
  const host = (await get("service", "osm-controller", "-n", CONTROL_PLANE)).spec.clusterIP;
  const ca = (await get("configmap", "postern-trust", "-n", namespace)).data["ca.crt"];
  const messages: ControllerMessage[] = [];
  const stream = new MessageStream(
    connect({ host, port: 15128, servername: `osm-controller.${CONTROL_PLANE}.svc`, ca }),
    {
      maxMessageBytes: 2 ** 24,
      onMessage: (message: ControllerMessage) => void messages.push(message),
      onClose: () => {},
    },
  );
  onTestFinished(() => stream.close());
  const next = (...types: string[]) =>
    until(types.join(" or "), () => messages.find(({ type }) => types.includes(type)));

  stream.send({ type: "hello", versions: PROTOCOL_VERSIONS, release: "test", token: token.trim(), epoch: 0 });
  const first = await next("trust", "goodbye");
  if (first.type !== "trust") return first;
  const root = first.trust.roots.find(({ id }) => id === first.trust.signer);
  const csr = createCsr(await generateKey("ecdsa-p256"), workloadNames({ namespace, serviceAccount }, root, "mesh"));
  stream.send({ type: "csr", request: Date.now(), purpose: "mesh", root: root.id, csr });
  return next("certificate", "denied", "goodbye");
}

const refused = (why: RegExp) => ({ type: "goodbye", code: "TOKEN_REFUSED", message: expect.stringMatching(why) });

test("a token for another audience gets no certificate", async () => {
  expect(await askForCertificate(await tokenFor("stays", "https://kubernetes.default.svc"))).toEqual(
    refused(/audience/),
  );
});

test("nor does a token that is bound to no pod, or to one without a sidecar", async () => {
  expect(await askForCertificate(await tokenFor(undefined))).toEqual(refused(/not bound to a pod/));
  expect(await askForCertificate(await tokenFor("bare"))).toEqual(refused(/has no sidecar/));
});

test("a pod's token gets a certificate until the pod is deleted, even if another takes its name", async () => {
  const token = await tokenFor("goes");
  expect((await askForCertificate(token)).type).toBe("certificate");
  await kubectl(["delete", "pod", "goes", "-n", namespace]);
  expect(await askForCertificate(token)).toEqual(refused(/no longer exists|refuses the token/));
  await apply(waitingPod("goes"));
  expect(await askForCertificate(token)).toEqual(refused(/no longer exists|refuses the token/));
});

test("a CSR that names another identity gets no certificate", async () => {
  expect(await askForCertificate(await tokenFor("stays"), "admin")).toMatchObject({
    type: "denied",
    code: "REQUEST_INVALID",
  });
});
