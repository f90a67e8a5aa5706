// Where one proxy's access logs go, and in what shape.

export interface TelemetryConfig {
  accessLogDisabled: boolean;
}
