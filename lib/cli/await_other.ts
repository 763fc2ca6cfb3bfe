import { isExposed } from "../net/bind.ts";
import { listen } from "../peers/listen.ts";
import { mayMulticast } from "../peers/nearby/permissions.ts";
import { generateCode } from "../secure/code.ts";
import { announce } from "./announcement.ts";
import { tlsIdentity } from "./certificates.ts";
import { givenCode } from "./code.ts";
import { TLS_DIALLING } from "./flags.ts";
import { listeningAddress, requireNoCode } from "./listening.ts";
import { forbid } from "./usage.ts";
import type { Waiting, Work } from "./work.ts";

/** Meets the other end by listening, or at a relay, whether this one sends or receives. */
export async function awaitOther(work: Work, waiting: Waiting): Promise<void> {
  const { flags, report, signal } = work.context;
  if (flags.via) {
    return await (await import("./relay_meeting.ts")).meetAtRelay(work, flags.via, waiting);
  }
  forbid(flags, TLS_DIALLING, "is for the end that dials; this one takes --tls-cert");
  const tls = await tlsIdentity(flags, signal);
  const given = await givenCode(flags, signal);
  const wanted = listeningAddress(flags);
  const exposed = isExposed(wanted.host);
  if (exposed && flags.raw && !given) requireNoCode("--raw", flags);
  // A certificate names a host, which finding cannot know.
  const announces = exposed && !tls && !flags["no-code"] && mayMulticast(wanted.host);
  const makes = exposed && !given && !flags["no-code"];
  const made = makes ? await generateCode({ numbered: announces }) : undefined;
  const code = given ?? made ?? false;
  const topic = announces && (report.command === "send" ? "sender" : "receiver");
  const security = { announce: topic, code, tls } as const;
  const { partner, options, args } = waiting;
  await using listener = await listen({ ...options, ...work.common, ...wanted, ...security });
  const address = { host: listener.host, port: listener.port };
  const how = { coded: code !== false, tls: tls !== undefined, findable: announces };
  report.event("listening", { ...address, code: made });
  using _addresses = announce({ partner, address, made, ...how }, flags, report);
  if (flags.keep) return await work.serveAll(listener);
  await work.serve(await listener.accept(), listener, made, args);
}
