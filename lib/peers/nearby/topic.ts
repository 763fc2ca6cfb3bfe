/** Returns the topic that the option `name` gives, or `undefined` if that is off. */
export function topicOf(name: string, option: boolean | string | undefined): string | undefined {
  if (typeof option !== "string") return option ? "" : undefined;
  if (/^[\w.-]{1,40}$/.test(option)) return option;
  throw new RangeError(`${name} must be true, or a topic of up to 40 letters, digits and hyphens`);
}
