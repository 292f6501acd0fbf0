// Reads and verifies the issuer's JWTs.
import { fromBase64, utf8 } from "./bytes.js";
import { panel, settings } from "./dom.js";
import { accepted, send } from "./http.js";

/** @type {(token: string, index: number) => any} */
export const part = (token, index) => JSON.parse(new TextDecoder().decode(fromBase64(token.split(".")[index])));

/** @type {(token: string) => HTMLElement} */
export const tokenPanel = (token) => panel("The token, decoded", JSON.stringify(part(token, 1), null, 2));

/** @type {Record<string, {name: string, hash?: string, namedCurve?: string}>} */
const algorithms = {
  ES256: { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" },
  RS256: { name: "RSASSA-PKCS1-v1_5", hash: "SHA-256" },
  EdDSA: { name: "Ed25519" },
};

/**
 * Checks a token against the JWKS, and returns what to say of that.
 * @type {(token: string) => Promise<string>}
 */
export async function verify(token) {
  /** @type {(JsonWebKey & {kid: string, alg: string})[]} */
  const keys = accepted(await send(`${settings.issuer}/.well-known/jwks.json`)).keys;
  const jwk = keys.find((key) => key.kid === part(token, 0).kid);
  if (!jwk) throw new Error("The token's key is not in the issuer's JWKS.");
  const key = await crypto.subtle.importKey("jwk", jwk, algorithms[jwk.alg], false, ["verify"]).catch(() => null);
  if (!key) return `this browser lacks ${jwk.alg}`;
  const end = token.lastIndexOf(".");
  if (!await crypto.subtle.verify(algorithms[jwk.alg], key, fromBase64(token.slice(end + 1)), utf8(token.slice(0, end)))) {
    throw new Error("The token's signature is wrong.");
  }
  return jwk.alg;
}
