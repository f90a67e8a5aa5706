// CertMaker's http-01 challenge: it fetches a token from each name, at one fixed path, on a port that we choose.
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { messageOf } from "../../log.ts";
import { PkiError } from "../errors.ts";

export interface ChallengeAddress {
  /** 0 takes any free port. */
  port: number;
  /** Every address by default. */
  host?: string | undefined;
}

const TOKEN_PATH = "/.well-known/certmaker-challenge/token";

export type Challenger = <T>(token: string, solve: (port: number) => Promise<T>) => Promise<T>;

/** The path can show one token at a time, so challenges take turns. Each caller's own deadline bounds its wait. */
export function challenger(address: ChallengeAddress): Challenger {
  let turn: Promise<unknown> = Promise.resolve();
  return (token, solve) => {
    const result = turn.then(() => serveToken(address, token, solve));
    turn = result.catch(() => {});
    return result;
  };
}

async function serveToken<T>(
  address: ChallengeAddress,
  token: string,
  solve: (port: number) => Promise<T>,
): Promise<T> {
  const server = createServer((request, response) => {
    const found = request.url === TOKEN_PATH;
    response
      .writeHead(found ? 200 : 404, { "content-type": "text/plain", connection: "close" })
      .end(found ? token : "");
  });
  await once(server.listen(address), "listening").catch((error: unknown) => {
    throw new PkiError("ISSUER_MISCONFIGURED", `cannot listen for CertMaker's challenge: ${messageOf(error)}`);
  });
  try {
    return await solve((server.address() as AddressInfo).port);
  } finally {
    server.close();
    server.closeAllConnections();
  }
}
