// Diagnostics, as JSON lines. A logging library would add 7 MB to every sidecar.

const RANKS = { trace: 0, debug: 1, info: 2, warn: 3, warning: 3, error: 4, critical: 5, off: 6 } as const;
export type LogLevel = keyof typeof RANKS;

/** Only plain values, so that an object holding a key or a token cannot be logged by accident. */
export type LogFields = Record<string, string | number | boolean | undefined>;

export interface Logger {
  level: LogLevel;
  debug(message: string, fields?: LogFields): void;
  info(message: string, fields?: LogFields): void;
  warn(message: string, fields?: LogFields): void;
  error(message: string, fields?: LogFields): void;
}

export function createLogger(
  component: string,
  write: (line: string) => void = (line) => void process.stderr.write(line),
): Logger {
  const at =
    (level: LogLevel) =>
    (message: string, fields?: LogFields): void => {
      if (RANKS[level] < RANKS[logger.level]) return;
      write(`${JSON.stringify({ time: new Date().toISOString(), level, component, message, ...fields })}\n`);
    };
  const logger: Logger = { level: "info", debug: at("debug"), info: at("info"), warn: at("warn"), error: at("error") };
  return logger;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
