// What is known of each proxy, and the changes to it. Replicas apply these changes in any order and more than once,
// so none of them may undo a later one.
import { z } from "zod";
import type { HeldCertificate, Holding } from "../../shared/protocol/messages.ts";

/** A sidecar holds two at most for each purpose. More are left only by one that never reports. */
const MAX_HELD = 8;
/** Serials are remembered after use, so that revoking a pod also closes the connections that it made earlier. */
const MAX_FORMER = 8;

export const proxyRecord = z.object({
  uid: z.string(),
  namespace: z.string(),
  pod: z.string(),
  serviceAccount: z.string(),
  /** The latest state of the roots that it has acknowledged. */
  epoch: z.number(),
  /** Every certificate that it may present, whether or not it is known to have arrived. */
  held: z.array(
    z.object({
      serial: z.string(),
      root: z.string(),
      notAfter: z.number(),
      purpose: z.enum(["mesh", "workload-api"]),
      request: z.number(),
    }),
  ),
  /** Serial and expiry. */
  former: z.array(z.tuple([z.string(), z.number()])),
  /** The latest expiry among its certificates whose serials are not listed here. */
  forgottenUntil: z.number().optional(),
  /** Its pod has ended. */
  gone: z.boolean().optional(),
});
export type ProxyRecord = z.output<typeof proxyRecord>;
export type Holder = Pick<ProxyRecord, "uid" | "namespace" | "pod" | "serviceAccount">;

export function withIssued(
  record: ProxyRecord | undefined,
  holder: Holder,
  certificate: HeldCertificate & { request: number },
): ProxyRecord {
  const next = { ...(record ?? emptyRecord(holder)), serviceAccount: holder.serviceAccount, gone: undefined };
  const held = [...next.held.filter(({ serial }) => serial !== certificate.serial), certificate];
  return withinBounds({ ...next, held });
}

export function withReport(record: ProxyRecord | undefined, holder: Holder, report: Holding): ProxyRecord {
  const known = record ?? emptyRecord(holder);
  const serials = new Set([...known.held.map(({ serial }) => serial), ...known.former.map(([serial]) => serial)]);
  // Its word is taken for what the ledger has lost, or could not be told when it was issued.
  const unknown = report.certificates.filter(({ serial }) => !serials.has(serial)).slice(-MAX_HELD);
  const held = [...known.held, ...unknown.map((certificate) => ({ ...certificate, request: report.before - 1 }))];
  return withinBounds(
    keepOnly(
      { ...known, held, epoch: Math.max(known.epoch, report.epoch) },
      ({ serial, request }) => request >= report.before || report.certificates.some((held) => held.serial === serial),
    ),
  );
}

/** Makes a revocation of the pod cover a certificate whose serial the sidecar might keep to itself. */
export function withUnrecorded(record: ProxyRecord | undefined, notAfter: number): ProxyRecord | undefined {
  return record && { ...record, forgottenUntil: Math.max(record.forgottenUntil ?? 0, notAfter) };
}

/** The roots of its unexpired certificates. With none, it takes no part in the mesh, and nothing waits for it. */
export function presentedRoots(record: ProxyRecord, now: number): string[] {
  return record.held.filter(({ notAfter }) => notAfter > now).map(({ root }) => root);
}

/** When the last certificate that it was ever issued ends. */
export function lastExpiry({ held, former, forgottenUntil = 0 }: ProxyRecord): number {
  return Math.max(forgottenUntil, ...held.map(({ notAfter }) => notAfter), ...former.map(([, notAfter]) => notAfter));
}

function emptyRecord({ uid, namespace, pod, serviceAccount }: Holder): ProxyRecord {
  return { uid, namespace, pod, serviceAccount, epoch: 0, held: [], former: [] };
}

function withinBounds(record: ProxyRecord): ProxyRecord {
  return keepOnly(record, (_, index) => index >= record.held.length - MAX_HELD);
}

function keepOnly(
  record: ProxyRecord,
  keep: (held: ProxyRecord["held"][number], index: number) => boolean,
): ProxyRecord {
  const released = record.held.filter((held, index) => !keep(held, index));
  const former = [...record.former, ...released.map(({ serial, notAfter }): [string, number] => [serial, notAfter])];
  const forgotten = former.slice(0, -MAX_FORMER).map(([, notAfter]) => notAfter);
  return {
    ...record,
    held: record.held.filter(keep),
    former: former.slice(-MAX_FORMER),
    forgottenUntil: Math.max(record.forgottenUntil ?? 0, ...forgotten) || undefined,
  };
}
