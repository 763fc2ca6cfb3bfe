/**
 * Moves bytes between sockets, files and pipes, and says truthfully whether they all arrived.
 * Everything in `./streams` and `./framing` is exported here too.
 *
 * @module
 */

export * from "./lib/streams/mod.ts";
export * from "./lib/framing/mod.ts";
export { LocalError, RefusedError } from "./lib/errors.ts";

export {
  copy,
  type CopyDestination,
  type CopyOptions,
  type CopyResult,
  type CopySource,
} from "./lib/io/copy.ts";
export { type CommandOptions, fromCommand, toCommand } from "./lib/io/command.ts";
export type { CommandStream, RunningCommand } from "./lib/io/running_command.ts";
export { type Sha256Options, Sha256Stream } from "./lib/io/sha256.ts";
export { toDuplex, type ToDuplexOptions } from "./lib/io/socket.ts";
export type { WholeFileOptions } from "./lib/files/target.ts";
export {
  createWholeFile,
  type CreateWholeFileOptions,
  type WholeFile,
} from "./lib/files/whole_file.ts";

export {
  type Datagram,
  type DatagramOptions,
  type DatagramSocket,
  listenDatagrams,
} from "./lib/net/datagrams.ts";
export { download, type DownloadOptions, type DownloadResult } from "./lib/http/download.ts";
export { type RequestOptions, resolveUrl } from "./lib/http/request.ts";
export type { WebDownload } from "./lib/web/attachment.ts";
export type { WebHandler, WebOptions } from "./lib/web/gate.ts";
export type { ReceiveHandlerOptions, UploadBatch, Uploader } from "./lib/web/receive_options.ts";
export { receiveHandler } from "./lib/web/receive_handler.ts";
export { sendHandler, type SendHandlerOptions } from "./lib/web/send_handler.ts";
export { relay, type RelayOptions, type RelayResult } from "./lib/net/relay.ts";

export type { DenoAddress } from "./lib/net/address.ts";
export type { TlsIdentity } from "./lib/net/bind.ts";
export type { Opening } from "./lib/net/strays.ts";
export { connect, type ConnectOptions } from "./lib/peers/connect.ts";
export { listen, type Listener, type ListenOptions } from "./lib/peers/listen.ts";
export type { Peer } from "./lib/peers/peer.ts";

export { generateCode } from "./lib/secure/code.ts";
export { secure, type SecureOptions } from "./lib/secure/secure.ts";

export { type TransferOptions, type TransferProgress } from "./lib/report/progress.ts";
export type {
  Route,
  RouteContext,
  RouteEntry,
  RouteOptions,
  StoreOptions,
  TreeOptions,
} from "./lib/store/entrance.ts";
export {
  type PlannedEntry,
  SkippedError,
  type TransferEntry,
  type TransferResult,
} from "./lib/report/verdict.ts";
export { holdSender } from "./lib/transfer/session/hold.ts";
export { JobTable } from "./lib/transfer/session/job_table.ts";
export type { Reconnect } from "./lib/transfer/session/reconnect.ts";
export { receive, type ReceiveOptions } from "./lib/transfer/receive/receive.ts";
export { send } from "./lib/transfer/send/send.ts";
export type { SendOptions } from "./lib/transfer/send/options.ts";
export type { NamedBytes, NamedStream, Source } from "./lib/sources/entries.ts";
