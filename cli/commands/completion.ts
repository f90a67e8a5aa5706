import { Argument, type Command } from "commander";

// Each script asks the CLI itself, so that it never goes out of date. Where there is no answer, file names are offered.
const SCRIPTS: Record<string, string> = {
  bash: `_postern() { mapfile -t COMPREPLY < <("$1" __complete -- "\${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null); }
complete -o default -F _postern postern osm`,
  zsh: `_postern() { compadd -- \${(f)"$($words[1] __complete -- "\${(@)words[2,CURRENT]}" 2>/dev/null)"} || _files; }
compdef _postern postern osm`,
  fish: `for name in postern osm
  complete -c $name -a "($name __complete -- (commandline -opc)[2..] (commandline -ct | string collect -a) 2>/dev/null)"
end`,
};

export function register(program: Command): void {
  program
    .command("completion")
    .description("print a shell's completion script; load it with `source <(postern completion bash)`")
    .addArgument(new Argument("<shell>").choices(Object.keys(SCRIPTS)))
    .action((shell: string) => console.log(SCRIPTS[shell]));
  program
    .command("__complete", { hidden: true })
    .argument("[words...]")
    .action((words: string[]) => {
      for (const word of completions(program, words)) console.log(word);
    });
}

/** What the last of the words could become. */
function completions(program: Command, words: readonly string[]): string[] {
  const typed = words.at(-1) ?? "";
  let command = program;
  for (const word of words.slice(0, -1)) {
    command = command.commands.find((child) => [child.name(), ...child.aliases()].includes(word)) ?? command;
  }
  const help = command.createHelp();
  const options = [...help.visibleOptions(command), ...(command === program ? [] : program.options)];
  const previous = words.at(-2);
  const awaitingValue = options.find(
    ({ long, short, required }) => required && previous && [long, short].includes(previous),
  );
  let candidates: string[];
  if (awaitingValue) candidates = awaitingValue.argChoices ?? [];
  else if (typed.startsWith("-")) candidates = options.flatMap(({ long }) => long ?? []);
  else {
    const choices = command.registeredArguments.flatMap(({ argChoices }) => argChoices ?? []);
    candidates = [...help.visibleCommands(command).map((child) => child.name()), ...choices];
  }
  return candidates.filter((candidate) => candidate.startsWith(typed));
}
