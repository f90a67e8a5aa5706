import { checkSpec } from "./hello/check.ts";
import { sniOf } from "./hello/offer.ts";
import { SERVER_NAME } from "./messages/client-hello.ts";
import { MAX_RECORDS_PER_KEY } from "./records/traffic-key.ts";
import { enabled, GROUPS, SCHEMES, SUITES } from "./registry.ts";
import type { ClientAuth, ClientOptions, CommonOptions, ServerOptions } from "./types.ts";

/** Half of the hard limit, which leaves room for the largest batch. */
export const REKEY_AFTER_RECORDS: number = MAX_RECORDS_PER_KEY / 2;

export const CLIENT_AUTH: Readonly<Record<ClientAuth, { required: boolean; verified: boolean }>> = {
  none: { required: false, verified: false },
  request: { required: false, verified: false },
  "require-any": { required: true, verified: false },
  "verify-if-given": { required: false, verified: true },
  "require-and-verify": { required: true, verified: true },
};

function checkCommonOptions(options: CommonOptions): void {
  if (!options.provider) throw new TypeError("the provider option is required");
  enabled(SUITES, options.suites);
  enabled(GROUPS, options.groups);
  enabled(SCHEMES, options.signatureSchemes);
  if (options.alpn?.some((name) => !/^[^\u0100-\uffff]{1,255}$/.test(name))) {
    throw new TypeError("an ALPN protocol must be 1 to 255 Latin-1 characters");
  }
  if (options.certificates?.some(({ chain }) => chain.length === 0))
    throw new TypeError("a certificate chain is empty");
  const { rekeyAfterRecords = 1 } = options;
  if (!(rekeyAfterRecords >= 1 && rekeyAfterRecords <= REKEY_AFTER_RECORDS)) {
    throw new RangeError(`rekeyAfterRecords must be from 1 to ${REKEY_AFTER_RECORDS}`);
  }
}

export function checkClientOptions(options: ClientOptions): void {
  checkCommonOptions(options);
  if (options.hello) checkSpec(options.hello);
  const sni = sniOf(options.serverName);
  if (sni !== undefined && !SERVER_NAME.test(sni)) {
    throw new TypeError(
      `${JSON.stringify(options.serverName)} is not a host name; give an international one in Punycode`,
    );
  }
  if (options.insecureSkipVerify === true) return;
  if (!options.roots) throw new TypeError("a client needs roots, to verify the server");
  if (!options.serverName && !options.identity)
    throw new TypeError("a client needs a serverName or an identity to expect");
}

export function checkServerOptions(options: ServerOptions): void {
  checkCommonOptions(options);
  const { clientAuth = "none" } = options;
  if (!Object.hasOwn(CLIENT_AUTH, clientAuth)) {
    throw new TypeError(`clientAuth must be one of ${Object.keys(CLIENT_AUTH).join(", ")}`);
  }
  if (CLIENT_AUTH[clientAuth].verified && !options.roots) throw new TypeError(`clientAuth "${clientAuth}" needs roots`);
  if (!options.certificates?.length && !options.getCertificate && !options.getOptions) {
    throw new TypeError("a server needs certificates, getCertificate or getOptions");
  }
}
