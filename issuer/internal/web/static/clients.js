// Picks and copies a sample client.
import { byId } from "./dom.js";

/** @returns {void} */
export function startClients() {
  const figures = [...document.querySelectorAll(".client")];
  const show = () => {
    const chosen = /** @type {HTMLInputElement} */ (document.querySelector("[name=language]:checked")).value;
    figures.forEach((figure, i) => figure.toggleAttribute("hidden", String(i) !== chosen));
    byId("copy-status").textContent = "";
  };
  byId("languages").addEventListener("change", show);
  show();
  byId("copy").addEventListener("click", async () => {
    const source = /** @type {HTMLElement} */ (document.querySelector(".client:not([hidden]) pre"));
    try {
      await navigator.clipboard.writeText(source.textContent ?? "");
      byId("copy-status").textContent = "Copied.";
    } catch {
      getSelection()?.selectAllChildren(source);
      byId("copy-status").textContent = "Selected; now copy it.";
    }
  });
}
