import { toHex } from "../../crypto/bytes.ts";
import { TlsError, violation } from "../errors.ts";
import type { Kdf, KeySchedule } from "../key-schedule.ts";
import { MESSAGE_HEADER_LENGTH, message } from "../messages/wire.ts";
import { TrafficKey } from "../records/traffic-key.ts";
import { MessageType, type Suite } from "../registry.ts";
import type { CommonOptions } from "../types.ts";
import type { Flow, HandshakeContext } from "./context.ts";

export type Role = "client" | "server";

interface Agreement {
  role: Role;
  options: CommonOptions;
  suite: Suite;
  schedule: KeySchedule;
  sharedSecret: Uint8Array;
  clientRandom: Uint8Array;
}

type Secrets = { ours: Uint8Array; theirs: Uint8Array };

/** The keys of one handshake, from the ServerHello on. */
export class HandshakeKeys {
  readonly kdf: Kdf;
  readonly #context: HandshakeContext;
  readonly #agreement: Agreement;
  readonly #handshake: Secrets;
  #application: Secrets | undefined;
  #exporter: Uint8Array | undefined;

  /** Encrypts both directions. */
  constructor(context: HandshakeContext, agreement: Agreement) {
    this.kdf = agreement.schedule.kdf;
    this.#context = context;
    this.#agreement = agreement;
    agreement.schedule.advance(agreement.sharedSecret);
    this.#handshake = this.#derivePair("hs", "HANDSHAKE_TRAFFIC_SECRET", this.transcriptHash());
    context.writeWith(this.#key(this.#handshake.ours));
    context.readWith(this.#key(this.#handshake.theirs));
  }

  transcriptHash(): Uint8Array {
    return this.#context.transcript.hash(this.kdf);
  }

  /** Also moves our records to the application keys. */
  sendFinished(): void {
    this.#context.send(message(MessageType.Finished, this.kdf.finished(this.#handshake.ours, this.transcriptHash())));
    this.#context.writeWith(this.#key(this.#applicationSecrets().ours));
  }

  /** Also moves the peer's records to the application keys. */
  *readFinished(): Flow<void> {
    const expected = this.kdf.finished(this.#handshake.theirs, this.transcriptHash());
    const proof = (yield* this.#context.expect("Finished")).subarray(MESSAGE_HEADER_LENGTH);
    if (proof.length !== expected.length) throw violation("decode_error", "the peer's Finished has the wrong length");
    if (!this.kdf.provider.equal(proof, expected)) throw new TlsError("bad_proof", "the peer's Finished is wrong");
    this.#context.readWith(this.#key(this.#applicationSecrets().theirs));
    this.#context.reader.handshaking = false;
  }

  /** These two are copies, which outlive the handshake. */
  exporterSecret(): Uint8Array {
    return new Uint8Array(this.#exporter!);
  }

  /** To be called right after the client's Finished. */
  resumptionSecret(): Uint8Array {
    return new Uint8Array(this.#agreement.schedule.derive("res master", this.transcriptHash()));
  }

  /** In either role this is first wanted right after the server's Finished, which is where the RFC derives them. */
  #applicationSecrets(): Secrets {
    if (this.#application) return this.#application;
    const hash = this.transcriptHash();
    this.#agreement.schedule.advance();
    this.#application = this.#derivePair("ap", "TRAFFIC_SECRET_0", hash);
    this.#exporter = this.#derive("exp master", "EXPORTER_SECRET", hash);
    return this.#application;
  }

  #derivePair(stage: string, logName: string, hash: Uint8Array): Secrets {
    const client = this.#derive(`c ${stage} traffic`, `CLIENT_${logName}`, hash);
    const server = this.#derive(`s ${stage} traffic`, `SERVER_${logName}`, hash);
    return this.#agreement.role === "client" ? { ours: client, theirs: server } : { ours: server, theirs: client };
  }

  #derive(label: string, logName: string, hash: Uint8Array): Uint8Array {
    const { schedule, options, clientRandom } = this.#agreement;
    const secret = schedule.derive(label, hash);
    options.keyLog?.(`${logName} ${toHex(clientRandom)} ${toHex(secret)}`);
    return secret;
  }

  #key(secret: Uint8Array): TrafficKey {
    return new TrafficKey(this.kdf, this.#agreement.suite, secret);
  }
}
