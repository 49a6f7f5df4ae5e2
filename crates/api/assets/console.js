// Pages work without this. It keeps them fresh, shows times as the reader would say them, and asks
// before what cannot be undone.

const REFRESH_MS = 2000;
/** @type {[number, Intl.RelativeTimeFormatUnit][]} */
const UNITS = [[86400, "day"], [3600, "hour"], [60, "minute"], [1, "second"]];
const relative = new Intl.RelativeTimeFormat("en");
/** What the server last sent for each live part. @type {Map<string, string>} */
const shown = new Map([...document.querySelectorAll("[data-live]")].map((part) => [part.id, part.innerHTML]));

/** @returns {void} */
function localiseTimes() {
  for (const element of document.querySelectorAll("time")) {
    const time = new Date(element.dateTime);
    const seconds = (time.getTime() - Date.now()) / 1000;
    const [size, unit] = UNITS.find(([length]) => Math.abs(seconds) >= length) ?? [0, "second"];
    element.textContent = size ? relative.format(Math.round(seconds / size), unit) : "now";
    element.title = time.toLocaleString();
  }
}

/**
 * Replaces a part, keeping the keyboard's place in it. One with selected text is left alone.
 * @param {Element} part
 * @param {Element} fresh
 * @returns {void}
 */
function replace(part, fresh) {
  const selection = getSelection();
  if (selection && !selection.isCollapsed && part.contains(selection.anchorNode)) return;
  const focused = part.contains(document.activeElement) ? document.activeElement : null;
  /** @type {(element: Element) => string | null} */
  const aim = (element) => element.getAttribute("href") ?? element.closest("form")?.innerHTML ?? null;
  shown.set(part.id, fresh.innerHTML);
  part.replaceWith(fresh);
  const same = focused && [...fresh.querySelectorAll("a, button")].find((one) => aim(one) === aim(focused));
  if (same instanceof HTMLElement) same.focus({ preventScroll: true });
}

/** @returns {Promise<boolean>} whether the page is up to date */
async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(10000) });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  let whole = response.ok;
  for (const [id, before] of shown) {
    const [part, fresh] = [document.getElementById(id), page.getElementById(id)];
    whole &&= fresh !== null;
    if (part && fresh && fresh.innerHTML !== before) replace(part, fresh);
  }
  return whole;
}

/** @returns {Promise<void>} */
async function keepFresh() {
  if (!document.hidden) {
    const fresh = await refresh().catch(() => false);
    document.getElementById("stale")?.toggleAttribute("hidden", fresh);
    localiseTimes();
  }
  setTimeout(keepFresh, REFRESH_MS);
}

/**
 * A time that the reader typed is in their zone, which the server cannot know.
 * @param {HTMLFormElement} form
 * @returns {void}
 */
function addZone(form) {
  const [time, zone] = [form.elements.namedItem("since"), form.elements.namedItem("zone")];
  if (!(time instanceof HTMLInputElement && zone instanceof HTMLInputElement)) return;
  const behind = new Date(time.value).getTimezoneOffset();
  zone.value = (behind > 0 ? "-" : "+") + new Date(Math.abs(behind) * 60000).toISOString().slice(11, 16);
}

document.addEventListener("submit", (event) => {
  if (event.target instanceof HTMLFormElement) addZone(event.target);
  const question = event.target instanceof HTMLElement && event.target.dataset.confirm;
  if (question && !confirm(question)) event.preventDefault();
});

document.addEventListener("click", async ({ target }) => {
  const text = target instanceof HTMLElement && "copy" in target.dataset && target.previousElementSibling;
  if (!text) return;
  getSelection()?.selectAllChildren(text);
  // Browsers refuse the clipboard over plain http and in most frames; there the text is left selected.
  const copied = await navigator.clipboard?.writeText(text.textContent ?? "").then(() => true, () => false);
  target.textContent = copied ? "Copied" : "Selected";
});

localiseTimes();
if (shown.size > 0) setTimeout(keepFresh, REFRESH_MS / 4);
