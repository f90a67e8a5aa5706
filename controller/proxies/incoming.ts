// A sidecar runs beside other people's code, so nothing that it sends is taken on trust.
import { z } from "zod";
import type { SidecarMessage } from "../../shared/protocol/messages.ts";

const count = z.int().min(0);
const purpose = z.enum(["mesh", "workload-api"]);
const rootId = z.string().max(64);

const SCHEMAS: { [Type in SidecarMessage["type"]]: z.ZodType<Extract<SidecarMessage, { type: Type }>> } = {
  hello: z.object({
    type: z.literal("hello"),
    versions: z.array(count).max(16),
    release: z.string().max(64),
    token: z.string(),
    epoch: count,
  }),
  holding: z.object({
    type: z.literal("holding"),
    epoch: count,
    before: count,
    certificates: z
      .array(z.object({ serial: z.string().regex(/^[0-9a-f]{1,64}$/), root: rootId, notAfter: count, purpose }))
      .max(64),
  }),
  csr: z.object({ type: z.literal("csr"), request: count, purpose, root: rootId, csr: z.string() }),
  lookup: z.object({ type: z.literal("lookup"), request: count, address: z.string().max(64), port: count }),
  ack: z.object({ type: z.literal("ack"), sequence: count, error: z.string().max(1000).optional() }),
};

/** Undefined for a type that a later release has added. Throws for a known one that is malformed. */
export function checkIncoming(message: { type: string }): SidecarMessage | undefined {
  if (!Object.hasOwn(SCHEMAS, message.type)) return undefined;
  const parsed = SCHEMAS[message.type as SidecarMessage["type"]].safeParse(message);
  if (parsed.success) return parsed.data;
  throw new Error(`the field ${parsed.error.issues[0]?.path.join(".")} of a ${message.type} message is not valid`);
}
