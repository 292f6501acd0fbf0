// Shows what header.js finds, as the user types.
import { byId, element, panel, valueOf } from "./dom.js";
import { examine } from "./header.js";

/** @returns {Promise<void>} */
async function show() {
  const text = valueOf("header");
  const { faults, notes, members, hash } = text.trim() ? await examine(text) : { faults: [], notes: [] };
  if (text !== valueOf("header")) return; // Newer input is on its way.
  byId("inspect-status").replaceChildren(
    ...faults.map((fault) => element("p", fault, "status bad")),
    ...notes.map((note) => element("p", note, "status")),
    ...members && !faults.length ? [element("p", "The header is well formed. Publish its hash, then send it.", "status good")] : []);
  byId("inspect-result").replaceChildren(
    ...members ? [panel("Members", members)] : [],
    ...hash ? [panel("The hash to publish", hash)] : []);
}

/** @returns {void} */
export const startInspector = () => byId("header").addEventListener("input", show);
