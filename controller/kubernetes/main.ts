// The controller's process in a cluster: the controller on the Kubernetes store, with the webhooks around it.
import { once } from "node:events";
import { hostname, networkInterfaces } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { createLogger, messageOf } from "../../shared/log.ts";
import { releaseMemoryAfterGrowth } from "../../shared/memory.ts";
import { createAdmissionServer } from "../admission/server.ts";
import { startController } from "../controller.ts";
import { KubernetesApi } from "../store/kubernetes/api.ts";
import { openKubernetesStore } from "../store/kubernetes/index.ts";
import { CaBundle, InjectorConfiguration, ValidatorConfiguration } from "./ca-bundles.ts";
import { type Installation, readInstallation } from "./installation.ts";
import { CONTROL_PORTS, controllerHost, webhookHosts } from "./names.ts";
import { TrustConfigMaps } from "./trust-config-maps.ts";

/** Webhook calls keep coming until every node has heard that this pod is going. */
const LINGER_MS = 3000;
const CLOSE_DEADLINE_MS = 10_000;
const MEMORY_STEP_MB = 8;

const log = createLogger("controller");

/** Resolves, once everything serves, to the way to stop. */
async function start(installation: Installation): Promise<() => Promise<void>> {
  const { namespace, meshName } = installation;
  const replica = process.env.POD_NAME ?? hostname();
  const hasIpv6 = Object.values(networkInterfaces()).some((addresses) =>
    addresses?.some(({ family }) => family === "IPv6"),
  );
  const host = hasIpv6 ? "::" : "0.0.0.0";

  const api = new KubernetesApi();
  const store = await openKubernetesStore({ api, controlPlaneNamespace: namespace, meshName, replica, log });
  const caBundles = [
    new CaBundle({ api, store, log }, InjectorConfiguration, installation.injectorConfiguration),
    new CaBundle({ api, store, log }, ValidatorConfiguration, installation.validatorConfiguration),
  ];
  const publishers = [...caBundles, new TrustConfigMaps({ api, store, log })];
  await Promise.all(publishers.map((publisher) => publisher.start()));

  const { roots, registry, close } = await startController({
    store,
    log,
    replica,
    meshName,
    publishers,
    inCluster: true,
    defaultSettings: installation.meshConfig,
    defaultRoot: installation.root,
    proxies: { host, port: CONTROL_PORTS.stream, serverName: controllerHost(namespace) },
    http: { host, port: CONTROL_PORTS.http },
  });

  const obstacle = (): string | undefined => {
    const stale = caBundles.find((bundle) => !bundle.holds(roots.trust().pem));
    return stale && `waiting for the leader to write the ${stale.name}`;
  };
  const admission = createAdmissionServer({ ...installation, store, registry, log, obstacle });
  await roots.serve({ dnsNames: webhookHosts(namespace) }, ({ cert, key }) => admission.useCertificate({ cert, key }));
  await admission.listen(CONTROL_PORTS.admission, host);
  releaseMemoryAfterGrowth(MEMORY_STEP_MB);
  log.info("serving", { mesh: meshName, replica });

  return async () => {
    await Promise.all([store.resign(), sleep(LINGER_MS)]);
    await Promise.race([Promise.all([admission.close(), close()]), sleep(CLOSE_DEADLINE_MS)]);
  };
}

// As PID 1, the process would ignore a signal that it has no handler for.
const stopRequested = Promise.race(["SIGTERM", "SIGINT"].map((signal) => once(process, signal)));
try {
  const stop = await Promise.race([start(readInstallation()), stopRequested.then(() => undefined)]);
  await stopRequested;
  await stop?.();
  process.exit(0);
} catch (error) {
  log.level = "error";
  log.error(messageOf(error));
  process.exit(1);
}
