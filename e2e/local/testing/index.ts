// What tests of a local mesh are made from.

export * from "../../../shared/testing/ports.ts";
export * from "./http.ts";
export * from "./manifests.ts";
export * from "./mesh.ts";
export * from "./metrics.ts";
export * from "./wait.ts";
