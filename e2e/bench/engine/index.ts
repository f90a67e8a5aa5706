// The TLS engine against Go's crypto/tls and node:tls: in memory, P-256 certificates, X25519MLKEM768, AES-128-GCM.
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { peer } from "../../peers/path.ts";
import { makeCertificates } from "../certificates.ts";
import { type Benchmark, type Figure, figure, ratios } from "../figures.ts";
import { Sandbox } from "../processes.ts";
import { ROUNDS } from "../proxy/cpu.ts";

/** Of CPU time, for each contender in each round, after its warm-up. */
const SECONDS = "1";

const NAMES = {
  native: "Postern",
  go: "Go",
  node: "node:tls",
  cold: "Postern, chain cache cold",
  portable: "Postern, portable provider",
};
type Contender = keyof typeof NAMES;

interface Race {
  work: string;
  /** Postern is compared with the fastest of these in each round. */
  rivals: Contender[];
  others: Contender[];
  atLeast: number;
}

async function race({ work, rivals, others, atLeast }: Race): Promise<Figure[]> {
  await using sandbox = new Sandbox();
  const cwd = sandbox.dir;
  makeCertificates(cwd);
  execFileSync(peer("go"), ["build", "-o", "go-tls", join(import.meta.dirname, "main.go")], { cwd });
  const measure = (contender: Contender): number => {
    const worker = [process.execPath, join(import.meta.dirname, "worker.ts"), contender];
    const [program, ...args] = contender === "go" ? ["./go-tls"] : worker;
    return Number(execFileSync(program!, [...args, work, SECONDS], { cwd, encoding: "utf8" }));
  };

  const contenders: Contender[] = ["native", ...rivals, ...others];
  const rounds = Array.from({ length: ROUNDS }, () => new Map(contenders.map((each) => [each, measure(each)])));
  const ratesOf = (contender: Contender): number[] => rounds.map((round) => round.get(contender)!);
  const best = rounds.map((round) => Math.max(...rivals.map((rival) => round.get(rival)!)));
  const rival = rivals.length > 1 ? "the faster rival" : NAMES[rivals[0]!];
  return [
    ...contenders.map((contender) => figure(NAMES[contender], "/s", ratesOf(contender))),
    figure(`Postern / ${rival}`, "×", ratios(ratesOf("native"), best), { atLeast }),
  ];
}

export const engineBenchmarks: Benchmark[] = [
  {
    id: "handshake",
    title: "Full mutual handshakes, both sides, per CPU second",
    run: () => race({ work: "full", rivals: ["go", "node"], others: ["cold", "portable"], atLeast: 1 }),
  },
  {
    id: "resumption",
    title: "Resumed mutual handshakes, both sides, per CPU second",
    run: () => race({ work: "resumed", rivals: ["go", "node"], others: ["portable"], atLeast: 1 }),
  },
  ...[256, 16_384].map((bytes) => ({
    id: `records-${bytes}`,
    title: `Records of ${bytes} bytes, sealed and opened, per CPU second`,
    run: () => race({ work: String(bytes), rivals: ["go"], others: ["portable"], atLeast: 2 }),
  })),
];
