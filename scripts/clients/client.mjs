#!/usr/bin/env node
// Gets a HashBack token with Node alone, and prints the issuer's reply.
// The environment may set ISSUER, RANGE (where the hash is sent with PUT) and CA_FILE.
import { createHash, randomBytes, randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { request } from "node:https";
import { text } from "node:stream/consumers";
import { domainToUnicode } from "node:url";

const { ISSUER = "https://issuer.example/api/bearer_token", RANGE = "https://caller.example/hash/", CA_FILE } = process.env;
const salt = Buffer.from("MGrvPY28enVH8lmkmlksLxQqIvX65oseOPAoqCO4XPw=", "base64"); // fixed by draft 4.2

/** @type {(method: string, url: URL, headers: Record<string, string>, body?: string) => Promise<string>} */
async function send(method, url, headers, body) {
  const options = { method, headers: { ...headers, Host: url.host }, ca: CA_FILE && readFileSync(CA_FILE) };
  // Only for development servers: not every resolver knows names under .localhost.
  const local = url.hostname.endsWith(".localhost") ? { hostname: "127.0.0.1" } : {};
  /** @type {import("node:http").IncomingMessage} */
  const reply = await new Promise((resolve, reject) => request(url, { ...options, ...local }, resolve).on("error", reject).end(body));
  const answer = await text(reply);
  if (Number(reply.statusCode) >= 300) throw new Error(`${method} ${url}: ${reply.statusCode} ${answer}`);
  return answer;
}

const verify = RANGE + randomUUID();
const claim = Buffer.from(JSON.stringify({
  Version: "BILLPG_DRAFT_4.2",
  Host: domainToUnicode(new URL(ISSUER).hostname),
  Now: Math.floor(Date.now() / 1000),
  Unus: randomBytes(16).toString("base64"),
  Verify: verify,
}));

// The hash covers the salt, then exactly the bytes that the header holds.
const hash = createHash("sha256").update(salt).update(claim).digest("base64");
await send("PUT", new URL(verify), { "Content-Type": "text/plain" }, hash);
console.log(await send("GET", new URL(ISSUER), { Authorization: `HashBack ${claim.toString("base64")}` }));
