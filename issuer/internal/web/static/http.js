// Requests, with failures in words that say what to do.

/** @typedef {{status: number, headers: Headers, body: any}} Reply */

/** @type {(url: string, options?: RequestInit) => Promise<Reply>} */
export async function send(url, options = {}) {
  try {
    const reply = await fetch(url, { ...options, cache: "no-store", credentials: "omit", redirect: "error", signal: AbortSignal.timeout(30000) });
    return { status: reply.status, headers: reply.headers, body: (await reply.json().catch(() => null)) ?? {} };
  } catch {
    const { origin } = new URL(url);
    throw new Error(`The browser could not reach ${origin}. Check that it is running and allows this page's origin. ` +
      `If its certificate is from a development CA, trust that CA, or open ${origin}/healthz once and accept it.`);
  }
}

/**
 * Returns a reply's body, or throws its refusal.
 * @type {(reply: Reply) => any}
 */
export function accepted({ status, body }) {
  if (status >= 300) throw new Error(`${status} ${body.code ?? ""}: ${String(body.detail ?? "The server gave no reason.").slice(0, 1000)}`);
  return body;
}
