import { isExposed } from "../../net/bind.ts";
import { listen, type ListenOptions } from "../../peers/listen.ts";
import { mayMulticast } from "../../peers/nearby/permissions.ts";
import { generateCode } from "../../secure/code.ts";
import { tlsIdentity } from "../args/certificates.ts";
import { givenCode } from "../args/code.ts";
import { UsageError } from "../args/usage.ts";
import { announce } from "./announcement.ts";
import { listeningAddress, requireNoCode } from "./listening.ts";
import { canTellUsers, unknownUser, UserCheck } from "./own_user.ts";
import type { Waiting, Work } from "./work.ts";

/** Meets the other end by listening, or at a relay, whether this one sends or receives. */
export async function awaitOther(work: Work, waiting: Waiting): Promise<void> {
  const { flags, report, signal } = work.context;
  if (flags.via) {
    return await (await import("./relay_meeting.ts")).meetAtRelay(work, flags.via, waiting);
  }
  const tls = await tlsIdentity(flags, signal);
  const given = await givenCode(flags, signal);
  const wanted = listeningAddress(flags);
  const exposed = isExposed(wanted.host);
  if (exposed && flags.raw && !given) requireNoCode("--raw", flags);
  const { role } = report;
  const isLocal = !exposed && !given && !flags["no-code"];
  // These two would let any user of this machine read our files, or feed our command.
  const needsCode = isLocal && (role === "sender" || flags.exec) && !await canTellUsers();
  const users = isLocal && !needsCode ? new UserCheck(flags, role) : undefined;
  if (needsCode && flags.raw) {
    const why = "this end cannot tell which user connects, and a raw client has no code";
    throw new UsageError(`${why}: add --no-code to admit every user of this machine`);
  }
  // A certificate names a host, which finding cannot know.
  const announces = exposed && !tls && !flags["no-code"] && mayMulticast(wanted.host);
  const makes = needsCode || (exposed && !given && !flags["no-code"]);
  const made = makes ? await generateCode({ numbered: announces }) : undefined;
  const code = given ?? made ?? false;
  const topic = announces && role;
  const security = { announce: topic, code, tls } as const;
  const { partner, options, args } = waiting;
  const admit: ListenOptions["admit"] = async (peer, signal) => {
    // The look begins at once, as the client may soon have closed its socket.
    const [uid] = await Promise.all([users?.userOf(peer, listener), options.admit?.(peer, signal)]);
    if (uid !== undefined) return await users!.check(peer, uid);
    if (!users || !await canTellUsers()) return;
    if (!waiting.admitUnknown) throw unknownUser();
    await waiting.admitUnknown(peer);
  };
  await using listener = await listen({
    onTrouble: report.cautionFull,
    ...options,
    ...work.common,
    ...wanted,
    ...security,
    admit,
  });
  const address = { host: listener.host, port: listener.port };
  const how = { coded: code !== false, tls: tls !== undefined, findable: announces };
  report.event("listening", { ...address, code: made });
  using _addresses = announce({ partner, address, made, ...how }, flags, report);
  if (flags.keep) return await work.serveAll(listener);
  await work.serve(await listener.accept(), listener, made, args);
}
