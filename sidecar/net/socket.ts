// Sockets that read into one shared slab. All that depends on Node's socket internals is in this file.
import { Socket, type SocketConstructorOpts } from "node:net";

export const SLAB_BYTES = 128 * 1024;

/** Every read lands here, so its bytes are good only until the read's callback returns. */
export const slab = Buffer.allocUnsafeSlow(SLAB_BYTES);

type OnRead = (length: number) => boolean;

interface WithHandle {
  _handle: { fd: number } | null;
}

function slabSocket(callback: OnRead, handle?: WithHandle["_handle"]): Socket {
  const options = { handle, allowHalfOpen: true, onread: { buffer: slab, callback } };
  return new Socket(options as SocketConstructorOpts);
}

export function unconnectedSocket(onRead: OnRead): Socket {
  return slabSocket(onRead);
}

/** An accepted socket takes `onread` only when rebuilt around its handle. It must come from `pauseOnConnect`. */
export function adoptSocket(accepted: Socket, onRead: OnRead): Socket {
  const original = accepted as unknown as WithHandle;
  const handle = original._handle;
  original._handle = null;
  // With no handle left to close, this only takes the socket off its server's count.
  accepted.destroy();
  return slabSocket(onRead, handle);
}

/** The file descriptor, or -1 where there is none: before connecting, after closing, and on Windows. */
export function descriptorOf(socket: Socket): number {
  return (socket as unknown as WithHandle)._handle?.fd ?? -1;
}
