// Sockets that read into one shared slab. All that depends on Node's socket internals is in this file.
import { type Server, Socket, type SocketConstructorOpts } from "node:net";

export const SLAB_BYTES = 128 * 1024;

/** Every read lands here, so its bytes are good only until the read's callback returns. */
export const slab = Buffer.allocUnsafeSlow(SLAB_BYTES);

type OnRead = (length: number) => boolean;

/** libuv's side of a socket. */
export interface Handle {
  fd: number;
  setNoDelay(on: boolean): void;
  onconnection?(status: number, accepted?: Handle): void;
}

interface WithHandle {
  _handle: Handle | null;
}

/** With no handle, it has yet to connect. */
export function slabSocket(callback: OnRead, handle?: Handle): Socket {
  const options = { handle, allowHalfOpen: true, onread: { buffer: slab, callback } };
  return new Socket(options as SocketConstructorOpts);
}

/**
 * A server's own sockets cannot take `onread`, so ours are built around the handles that it accepts. It neither counts
 * those nor waits for them when it closes.
 */
export function takeHandles(listening: Server, onHandle: (handle: Handle) => void): void {
  const own = (listening as unknown as WithHandle)._handle!;
  const reportFailure = own.onconnection!;
  own.onconnection = (status, accepted) => {
    if (!accepted) return reportFailure.call(own, status);
    accepted.setNoDelay(true);
    onHandle(accepted);
  };
}

/** The file descriptor, or -1 where there is none: before connecting, after closing, and on Windows. */
export function descriptorOf(socket: Socket): number {
  return (socket as unknown as WithHandle)._handle?.fd ?? -1;
}
