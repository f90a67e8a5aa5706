// All that the page shows, gathered from the proxies' metrics and the roots' statuses.
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../shared/log.ts";
import { parseSamples, type Sample } from "./samples.ts";
import { addRate, noTotals, outboundTotals, type Totals, type Traffic, trafficOf } from "./traffic.ts";

/** Rates are averages over about this long. */
const WINDOW_MS = 20_000;
const MAX_PROXIES = 300;
const PARALLEL_SCRAPES = 8;
const SCRAPE_PATIENCE_MS = 5000;

export interface ProxyTarget {
  namespace: string;
  pod: string;
  /** Its place in the graph, if no Service selects it. */
  app: string;
  scrape(): Promise<string>;
}

export interface RootView {
  name: string;
  id: string | undefined;
  role: string;
  state: string | undefined;
  acknowledged: number | undefined;
  total: number | undefined;
  notAfter: string | undefined;
  /** Its state is the one that its role asks for. */
  settled: boolean;
  failed: boolean;
  waitingFor: string[];
  message: string | undefined;
}

export interface MeshSource {
  title: string;
  proxies(): ProxyTarget[];
  roots(): RootView[];
}

export interface ProxyView {
  namespace: string;
  pod: string;
  service: string;
  /** Why it could not be scraped. */
  error?: string;
  staleSeconds?: number;
  certificate?: { id: string; serial: string; root: string; notBefore: number; notAfter: number };
}

export interface Snapshot {
  title: string;
  time: number;
  /** `traffic` is what its callers see. */
  services: { id: string; proxies: number; traffic: Traffic }[];
  edges: { from: string; to: string; traffic: Traffic }[];
  total: Traffic;
  proxies: ProxyView[];
  /** Proxies past the limit, which were not scraped. */
  omitted: number;
  roots: RootView[];
}

interface Reading {
  at: number;
  totals: Map<string, Totals>;
}

/** Gives a function that takes a new snapshot. Rates appear from the second one on. */
export function observeMesh(source: MeshSource, now: () => number = Date.now): () => Promise<Snapshot> {
  let histories = new Map<string, Reading[]>();

  async function read(target: ProxyTarget): Promise<{ key: string; view: ProxyView; history: Reading[] }> {
    const { namespace, pod, app } = target;
    const key = `${namespace}/${pod}`;
    const view: ProxyView = { namespace, pod, service: `${namespace}/${app}` };
    try {
      const samples = parseSamples(await promptly(target.scrape()));
      const at = now();
      const earlier = histories.get(key) ?? [];
      const recent = earlier.filter((reading) => at - reading.at <= WINDOW_MS);
      const history = [...(recent.length > 0 ? recent : earlier.slice(-1)), { at, totals: outboundTotals(samples) }];
      return { key, view: { ...view, ...describeProxy(namespace, samples) }, history };
    } catch (error) {
      return { key, view: { ...view, error: messageOf(error) }, history: [] };
    }
  }

  return async () => {
    const targets = source
      .proxies()
      .sort((a, b) => a.namespace.localeCompare(b.namespace) || a.pod.localeCompare(b.pod));
    const queue = targets.slice(0, MAX_PROXIES).entries();
    const results: Awaited<ReturnType<typeof read>>[] = [];
    await Promise.all(
      Array.from({ length: PARALLEL_SCRAPES }, async () => {
        for (const [index, target] of queue) results[index] = await read(target);
      }),
    );
    histories = new Map(results.map(({ key, history }) => [key, history]));
    return {
      title: source.title,
      time: now(),
      ...graphOf(results),
      proxies: results.map(({ view }) => view),
      omitted: targets.length - results.length,
      roots: source.roots(),
    };
  };
}

/** One frozen proxy must not freeze the page. */
function promptly(scrape: Promise<string>): Promise<string> {
  const late = sleep(SCRAPE_PATIENCE_MS, undefined, { ref: false }).then(() => {
    throw new Error(`no answer in ${SCRAPE_PATIENCE_MS / 1000} s`);
  });
  return Promise.race([scrape, late]);
}

function describeProxy(namespace: string, samples: Sample[]): Partial<ProxyView> {
  const find = (name: string): Sample | undefined => samples.find((sample) => sample.name === `postern_${name}`);
  const view: Partial<ProxyView> = { staleSeconds: find("config_staleness_seconds")?.value };
  const service = find("proxy_info")?.labels.services?.split(",", 1)[0];
  if (service) view.service = `${namespace}/${service}`;
  const { id, serial = "", root = "" } = find("certificate_info")?.labels ?? {};
  if (id) {
    const time = (name: string): number => (find(`certificate_${name}_timestamp_seconds`)?.value ?? 0) * 1000;
    view.certificate = { id, serial, root, notBefore: time("start"), notAfter: time("expiry") };
  }
  return view;
}

function graphOf(results: { view: ProxyView; history: Reading[] }[]): Pick<Snapshot, "services" | "edges" | "total"> {
  const services = new Map<string, { proxies: number; rates: Totals }>();
  const edges = new Map<string, { from: string; to: string; rates: Totals }>();
  const total = noTotals();
  const service = (id: string): { proxies: number; rates: Totals } =>
    services.get(id) ?? services.set(id, { proxies: 0, rates: noTotals() }).get(id)!;

  for (const { view, history } of results) {
    const from = view.service;
    service(from).proxies++;
    const [first, last] = [history[0], history.at(-1)];
    if (!first || !last) continue;
    for (const [to, totals] of last.totals) {
      const edge = edges.get(`${from} ${to}`) ?? { from, to, rates: noTotals() };
      edges.set(`${from} ${to}`, edge);
      for (const sum of [edge.rates, service(to).rates, total]) {
        if (last.at > first.at) addRate(sum, first.totals.get(to), totals, (last.at - first.at) / 1000);
      }
    }
  }
  return {
    services: Array.from(services, ([id, { proxies, rates }]) => ({ id, proxies, traffic: trafficOf(rates) })),
    edges: Array.from(edges.values(), ({ from, to, rates }) => ({ from, to, traffic: trafficOf(rates) })),
    total: trafficOf(total),
  };
}
