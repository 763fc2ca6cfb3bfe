import { COMMANDS } from "../commands.ts";
import { passedOnBy } from "./far_end.ts";
import { type CommandName, FLAG_GROUPS, type FlagName, FLAGS, flagsOf } from "./flags.ts";
import { partnerOf } from "./modes.ts";

function table(rows: [string, string][], width = 0): string {
  width ||= Math.max(...rows.map(([left]) => left.length));
  return rows.map(([left, right]) => `  ${left.padEnd(width)}  ${right}`).join("\n");
}

function passedOn(name: CommandName): string {
  const list = passedOnBy(name).map((flag) => `--${flag}`).join(" ");
  return `\n  With HOST:PATH, these flags of \`sluice ${
    partnerOf(name)
  }\` are given here too:\n    ${list}`;
}

export function overview(): string {
  return `Sluice moves bytes between sockets, files and pipes, and says whether they all arrived.

Usage: sluice COMMAND [options]

${table(Object.entries(COMMANDS).map(([name, { summary }]) => [name, summary]))}

On one machine:   sluice receive        then  sluice send FILE
Over ssh:         sluice send FILE HOST:PATH  or  sluice receive HOST:PATH
Between two:      sluice receive --lan  or  sluice send FILE --lan, then do as it says

See also: sluice COMMAND --help, sluice --version`;
}

export function helpOf(name: CommandName): string {
  const [{ usage, summary, examples, help }, flags] = [
    COMMANDS[name],
    flagsOf(name).filter((flag) => !FLAGS[flag].hidden),
  ];
  const rowOf = (flagName: FlagName): [string, string] => {
    const flag = FLAGS[flagName];
    const left = `${flag.short ? `-${flag.short},` : "   "} --${flagName} ${flag.value ?? ""}`;
    return [left.trimEnd(), help?.[flagName] ?? flag.help];
  };
  const width = Math.max(...flags.map((flagName) => rowOf(flagName)[0].length));
  const groups = Object.entries(FLAG_GROUPS).flatMap(([title, group]) => {
    const rows = (Object.keys(group) as FlagName[]).filter((flagName) => flags.includes(flagName))
      .map(rowOf);
    const more = "rsh" in group ? passedOn(name) : "";
    return rows.length > 0 ? [`${title}:\n${table(rows, width)}${more}`] : [];
  });
  const shown = table(examples.map(([typed, meaning]) => [`sluice ${typed}`, meaning]));
  return [`${summary}.`, shown, `Usage: sluice ${name} ${usage}`, ...groups].join("\n\n");
}
