// What worker.js has that a page's scripts do not.
declare function importScripts(...urls: string[]): void;
declare const hashwasm: typeof import("hash-wasm");

/** The message that login.js sends to worker.js. */
type HashJob = { kind: string; service: string; scheme?: string; username: string; password: string };
