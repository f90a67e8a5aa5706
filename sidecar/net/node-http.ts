/**
 * For the sidecar's own routes, never for proxied bytes. An `import` of node:http reads every export, which loads its
 * WebSocket client and adds 13 MB to the process.
 */
export const http = process.getBuiltinModule("node:http");
