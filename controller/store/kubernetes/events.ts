import { type Logger, messageOf } from "../../../shared/log.ts";
import type { ResourceEvent } from "../store.ts";
import { type ApiObject, type KubernetesApi, pathOf } from "./api.ts";

const EVENT = { group: "", version: "v1", plural: "events" };

/** The same event is not repeated within a window, and a window holds only so many. */
const WINDOW_MS = 300_000;
const MAX_PER_WINDOW = 500;
const MAX_MESSAGE_LENGTH = 1024;

export type EventRecorder = (subject: ApiObject & { apiVersion: string; kind: string }, event: ResourceEvent) => void;

export function createEventRecorder(api: KubernetesApi, replica: string, log: Logger): EventRecorder {
  const recorded = new Set<string>();
  let windowEnds = 0;
  return ({ apiVersion, kind, metadata: { namespace, name, uid } }, event) => {
    if (performance.now() >= windowEnds) {
      recorded.clear();
      windowEnds = performance.now() + WINDOW_MS;
    }
    const message = event.message.slice(0, MAX_MESSAGE_LENGTH);
    const key = `${uid} ${event.reason} ${message}`;
    if (recorded.has(key) || recorded.size >= MAX_PER_WINDOW) return;
    recorded.add(key);
    const now = new Date().toISOString();
    const body = {
      metadata: { generateName: `${name.slice(0, 200).replace(/[.-]+$/, "")}-` },
      involvedObject: { apiVersion, kind, namespace, name, uid },
      ...event,
      message,
      count: 1,
      firstTimestamp: now,
      lastTimestamp: now,
      source: { component: "osm-controller", host: replica },
    };
    api
      .call("POST", pathOf(EVENT, namespace || "default"), { body })
      .catch((error) => log.warn("cannot record an event", { reason: event.reason, error: messageOf(error) }));
  };
}
