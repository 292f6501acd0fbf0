#!/usr/bin/env node
// Gets HashBack tokens, with nothing but Node 20.3 or later.
//
// Import it, and keep one Client:
//
//   const hashback = new Client({ issuer: "https://issuer.example", range: "https://you.example/hashback/", webroot: "/var/www/hashback" });
//   const headers = { Authorization: `Bearer ${await hashback.token()}` };
//
// Or run it, and it prints the issuer's reply. Each setting is then a variable, such as CA_FILE for caFile:
//
//   ISSUER=https://issuer.example RANGE=https://you.example/hashback/ WEBROOT=/var/www/hashback node client.mjs
import { createHash, pbkdf2Sync, randomBytes, randomUUID } from "node:crypto";
import { existsSync, readFileSync, realpathSync } from "node:fs";
import { chmod, mkdir, readFile, rename, rm, writeFile } from "node:fs/promises";
import { request } from "node:https";
import { homedir } from "node:os";
import { basename, dirname, join, resolve, sep } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { domainToUnicode, fileURLToPath } from "node:url";

/**
 * @typedef {object} Settings
 * @property {string} issuer Its token route. A bare origin means /api/bearer_token.
 * @property {string} range The folder of your website that is registered with the issuer.
 * @property {string} [webroot] That folder on this machine. Without it, the hash is sent with PUT.
 * @property {string} [scope]
 * @property {string} [audience]
 * @property {string} [cache] A private folder that keeps the token between runs. When run, ~/.cache/hashback-client.
 * @property {string} [caFile] The CAs to trust, in place of Node's.
 * @property {string} [draft] The one to try first.
 * @property {boolean} [devLocalhost] For development: names under .localhost are 127.0.0.1.
 * @property {AbortSignal} [signal] Ends an exchange.
 * @typedef {Record<string, any>} Reply
 * @typedef {{renew: number, end: number, reply: Reply}} Kept
 */

const [saltA, saltB] = ["cdpiCQall50uHOUQQltbSJb2RVPY6xXvouWLowZJr8k=", "MGrvPY28enVH8lmkmlksLxQqIvX65oseOPAoqCO4XPw="];
/** @type {Record<string, {member: string, unusBytes: number, hasRounds: boolean, salt: string}>} */
const drafts = {
  "BILLPG_DRAFT_4.2": { member: "Verify", unusBytes: 16, hasRounds: false, salt: saltB },
  "BILLPG_DRAFT_4.1": { member: "Verify", unusBytes: 16, hasRounds: false, salt: saltA },
  "BILLPG_DRAFT_4.0": { member: "Verify", unusBytes: 16, hasRounds: true, salt: saltA },
  "BILLPG-DRAFT-4-0": { member: "VerifyUrl", unusBytes: 32, hasRounds: true, salt: saltA },
};

/**
 * Returns a claim's Authorization header, and the hash to publish.
 * @type {(draft: string, host: string, now: number, unus: string, rounds: number, url: string) => [string, string]}
 */
export function prove(draft, host, now, unus, rounds, url) {
  const { member, hasRounds, salt } = drafts[draft];
  const claim = Buffer.from(JSON.stringify({ Version: draft, Host: host, Now: now, Unus: unus, Rounds: hasRounds ? rounds : undefined, [member]: url }));
  const key = Buffer.from(salt, "base64");
  const hash = hasRounds ? pbkdf2Sync(claim, key, rounds, 32, "sha256") : createHash("sha256").update(key).update(claim).digest();
  return [`HashBack ${claim.toString("base64")}`, hash.toString("base64")];
}

/** A failed exchange. status is 0 if no reply came, and said is the reply's JSON. */
export class HashBackError extends Error {
  /** @param {string} message @param {number} [status] @param {Reply} [said] @param {number} [wait] */
  constructor(message, status = -1, said = {}, wait = 0) {
    super(message.slice(0, 1500).replace(/\p{C}/gu, " "));
    this.status = status;
    this.said = said;
    this.wait = wait;
  }
}

/** @type {(text: string) => Reply} */
function parse(text) {
  try { return JSON.parse(text) ?? {}; } catch { return {}; }
}

/** @type {(path: string) => string} */
const real = (path) => (existsSync(path) ? realpathSync(path) : join(real(dirname(resolve(path))), basename(path)));

export class Client {
  #settings; #route; #file; #draft; #ca; #rounds = 1;
  /** @type {Kept} */ #kept = { renew: 0, end: 0, reply: {} };
  /** @type {Promise<void> | undefined} */ #renewal;

  /** @param {Settings} settings */
  constructor(settings) {
    const { issuer, range, webroot, scope, audience, cache, caFile, draft } = (this.#settings = settings);
    if (!/^https:\/\/[^/]+\/.*[/=]$/.test(range) || !issuer?.startsWith("https://") || !URL.canParse(issuer) || !URL.canParse(range)) {
      throw new HashBackError("ISSUER must be an https URL, and RANGE one such as https://you.example/hashback/");
    }
    this.#draft = draft || "BILLPG_DRAFT_4.2";
    if (!Object.hasOwn(drafts, this.#draft)) throw new HashBackError(`DRAFT must be one of ${Object.keys(drafts).join(", ")}`);
    if (cache && webroot && (real(cache) + sep).startsWith(real(webroot) + sep)) throw new HashBackError("CACHE is inside WEBROOT, which would publish the token");
    if (caFile && !existsSync(caFile)) throw new HashBackError(`CA_FILE must be a PEM file, and there is no ${caFile}`);
    this.#ca = caFile ? readFileSync(caFile) : undefined;
    this.#route = new URL(issuer);
    if (this.#route.pathname === "/") this.#route.pathname = "/api/bearer_token";
    if (scope) this.#route.searchParams.set("scope", scope);
    if (audience) this.#route.searchParams.set("audience", audience);
    this.#file = cache && join(cache, `${createHash("sha256").update(`${this.#route} ${range}`).digest("hex")}.json`);
  }

  /** Returns a live token. Ask for a fresh one if an API has refused the last. @returns {Promise<string>} */
  async token(fresh = false) { return (await this.reply(fresh)).BearerToken; }

  /** Returns the issuer's whole reply. It is renewed in the last quarter of its life. @returns {Promise<Reply>} */
  async reply(fresh = false) {
    const due = this.#renewal ? this.#kept.end : this.#kept.renew; // While another renews it, a live token serves.
    if (fresh || Date.now() / 1000 >= due) await (this.#renewal ??= this.#renew(fresh).finally(() => { this.#renewal = undefined; }));
    return { ...this.#kept.reply };
  }

  /** @param {boolean} fresh @returns {Promise<void>} */
  async #renew(fresh) {
    const start = Date.now() / 1000;
    const stored = parse(this.#file ? await readFile(this.#file, "utf8").catch(() => "") : "");
    if (stored.reply?.BearerToken && stored.end > this.#kept.end) this.#kept = /** @type {Kept} */ (stored);
    if (!fresh && start < this.#kept.renew) return;
    try {
      const reply = await this.#retry();
      const life = (reply.ExpiresAt && reply.ExpiresAt - (reply.IssuedAt || start)) || 60;
      this.#kept = { renew: start + life * 0.75, end: start + life * 0.9, reply };
    } catch (error) {
      if (fresh || !(Date.now() / 1000 < this.#kept.end)) throw error;
      this.#kept.renew = Math.min(Date.now() / 1000 + 30, this.#kept.end); // The old one still serves.
    }
    if (!this.#file) return;
    try {
      const unfinished = `${this.#file}.${randomUUID()}`;
      await mkdir(String(this.#settings.cache), { recursive: true, mode: 0o700 });
      await writeFile(unfinished, JSON.stringify(this.#kept), { mode: 0o600, flag: "wx" });
      await rename(unfinished, this.#file);
    } catch (error) {
      console.warn(`warning: the token is not cached: ${error}`);
    }
  }

  /** Follows the issuer's terms, waits while it is busy, and tries once more after a mishap. @returns {Promise<Reply>} */
  async #retry() {
    for (let tries = 1, mishaps = 0; ; tries++) {
      try {
        return await this.#exchange();
      } catch (error) {
        if (!(error instanceof HashBackError)) throw error;
        const { status, wait, said: { code, AcceptVersions, AcceptRounds: rounds } } = error;
        const offered = Object.keys(drafts).filter((draft) => AcceptVersions?.includes?.(draft));
        const mishap = [0, 502, 504].includes(status) || ["fetch_connect", "fetch_timeout", "replayed"].includes(code);
        if (tries === 5 || (mishaps += Number(mishap)) > 1 || wait > 10) throw error;
        if (offered.length && !offered.includes(this.#draft)) this.#draft = offered[0];
        else if (Number.isInteger(rounds) && rounds > 0 && rounds <= 10_000 && rounds !== this.#rounds) this.#rounds = rounds;
        else if (mishap || status === 429 || status === 503) await sleep(1000 * (Math.max(wait, tries / 2) + Math.random()), null, { signal: this.#settings.signal });
        else throw error;
      }
    }
  }

  /** @returns {Promise<Reply>} */
  async #exchange() {
    const { range, webroot } = this.#settings;
    const name = randomUUID() + (range.endsWith("=") || !webroot && new URL(range).pathname === "/hash/" ? "" : ".txt");
    const [url, path] = [new URL(range + name), webroot && join(webroot, name)];
    const unus = randomBytes(drafts[this.#draft].unusBytes).toString("base64");
    const [header, hash] = prove(this.#draft, domainToUnicode(this.#route.hostname), Math.floor(Date.now() / 1000), unus, this.#rounds, range + name);
    try {
      if (!path) await this.#send("PUT", url, { "Content-Type": "text/plain" }, hash);
      else await writeFile(path, hash, { flag: "wx" }).then(() => chmod(path, 0o644)).catch((error) => {
        throw new HashBackError(`WEBROOT must be a folder that this user can write to: ${error.message}`);
      });
      const reply = await this.#send("GET", this.#route, { Authorization: header, Accept: "application/json" });
      if (typeof reply.BearerToken === "string" && /^[!-~]+$/.test(reply.BearerToken)) return reply;
      throw new HashBackError(`${this.#route} sent no token. The token route is usually /api/bearer_token.`);
    } finally {
      await (path ? rm(path) : this.#send("DELETE", url, {})).catch(() => {}); // A hash host has no DELETE, and forgets by itself.
    }
  }

  /**
   * Makes one request, and follows no redirect.
   * @param {string} method @param {URL} url @param {Record<string, string>} headers @param {string} [body] @returns {Promise<Reply>}
   */
  async #send(method, url, headers, body) {
    const { range, webroot, devLocalhost, signal: stop } = this.#settings;
    const signal = AbortSignal.any([AbortSignal.timeout(15_000), ...(stop && method !== "DELETE" ? [stop] : [])]);
    const local = devLocalhost && url.hostname.endsWith(".localhost") ? { hostname: "127.0.0.1" } : {};
    /** @type {import("node:http").IncomingMessage} */ let reply;
    let text = "";
    try {
      const options = { method, headers: { ...headers, Host: url.host }, ca: this.#ca, agent: false, signal, ...local };
      reply = await new Promise((got, failed) => request(url, options, got).on("error", failed).end(body));
      for await (const chunk of reply.setEncoding("utf8")) if ((text += chunk).length > 65536) break;
    } catch (error) {
      throw new HashBackError(`${method} ${url}: ${error}`, 0);
    }
    const [status, said] = [Number(reply.statusCode), parse(text)];
    if (status >= 200 && status < 300) return said;
    let advice = [said.code, said.detail, said.instance].filter(Boolean).join(" ") || (/^\s*</.test(text) ? "with an HTML page." : text.slice(0, 300));
    if (said.code === "fetch_status" && webroot) advice += ` Is ${webroot} the folder that ${range} serves?`;
    else if (status === 404 || status === 405) advice += method === "PUT" ? " Without WEBROOT, RANGE must take PUT." : " The token route is usually /api/bearer_token.";
    else if (status < 400) advice = "with a redirect. Use the final URL.";
    const wait = Number(reply.headers["retry-after"] ?? 0); // A date is taken for a long wait.
    throw new HashBackError(`${method} ${url} answered ${status} ${advice}`, status,
      { AcceptVersions: reply.headers["www-authenticate"], ...said }, Number.isNaN(wait) ? Infinity : wait);
  }
}

if (process.argv[1] && real(process.argv[1]) === fileURLToPath(import.meta.url)) {
  const { env } = process, stop = new AbortController();
  for (const name of ["SIGINT", "SIGTERM"]) process.once(name, () => stop.abort()); // This lets the hash be removed.
  try {
    console.log(JSON.stringify(await new Client({
      issuer: env.ISSUER ?? "", range: env.RANGE ?? "", webroot: env.WEBROOT, scope: env.SCOPE, audience: env.AUDIENCE, caFile: env.CA_FILE, draft: env.DRAFT,
      cache: env.CACHE ?? join(homedir(), ".cache/hashback-client"), devLocalhost: Boolean(env.DEV_LOCALHOST), signal: stop.signal,
    }).reply()));
  } catch (error) {
    console.error(/** @type {Error} */ (error).message);
    process.exitCode = 1;
  }
}
