import { createInterface } from "node:readline/promises";

export interface Terminal {
  say(line: string): void;
  /** Says what will break, and throws unless the user agrees. */
  warn(consequence: string): Promise<void>;
}

/** With nobody there to ask, the flag that led to the warning is taken as the answer. */
export function terminal(accept: boolean | undefined): Terminal {
  return {
    say: (line) => console.log(line),
    async warn(consequence) {
      console.log(consequence);
      if (accept || !process.stdin.isTTY) return;
      using prompt = createInterface({ input: process.stdin, output: process.stdout });
      if (!/^y(es)?$/i.test((await prompt.question("Go on? [y/N] ")).trim())) throw new Error("stopped as you asked");
    },
  };
}
