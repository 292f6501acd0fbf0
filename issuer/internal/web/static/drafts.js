// All that differs between the drafts.
import { fromBase64, sha256, toBase64 } from "./bytes.js";

/** @typedef {{urlMember: string, unusBytes: number, rounds: boolean, salt: string}} Draft */

const saltA = "cdpiCQall50uHOUQQltbSJb2RVPY6xXvouWLowZJr8k=";
const saltB = "MGrvPY28enVH8lmkmlksLxQqIvX65oseOPAoqCO4XPw=";

/** @type {Map<unknown, Draft>} */
export const drafts = new Map([
  ["BILLPG-DRAFT-4-0", { urlMember: "VerifyUrl", unusBytes: 32, rounds: true, salt: saltA }],
  ["BILLPG_DRAFT_4.0", { urlMember: "Verify", unusBytes: 16, rounds: true, salt: saltA }],
  ["BILLPG_DRAFT_4.1", { urlMember: "Verify", unusBytes: 16, rounds: false, salt: saltA }],
  ["BILLPG_DRAFT_4.2", { urlMember: "Verify", unusBytes: 16, rounds: false, salt: saltB }],
]);

/** @type {(draft: Draft, claim: import("./bytes.js").Bytes, iterations: number) => Promise<string>} */
export async function hashClaim(draft, claim, iterations) {
  const salt = fromBase64(draft.salt);
  if (!draft.rounds) return toBase64(await sha256(new Uint8Array([...salt, ...claim])));
  const key = await crypto.subtle.importKey("raw", claim, "PBKDF2", false, ["deriveBits"]);
  return toBase64(new Uint8Array(await crypto.subtle.deriveBits({ name: "PBKDF2", hash: "SHA-256", salt, iterations }, key, 256)));
}
