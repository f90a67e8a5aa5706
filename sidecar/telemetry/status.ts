/** What telemetry reports of the sidecar's identity and of its stream to the controller. */
export interface ProxyStatus {
  certificate?: { id: string; subject?: string; serial: string; rootId: string; notBefore: number; notAfter: number };
  connected: boolean;
  /** In milliseconds since the epoch. */
  disconnectedSince?: number;
}
