// Pages work without this. It keeps them fresh, shows times as the reader would say them, and asks
// before what cannot be undone.

const REFRESH_MS = 2000;
/** @type {[number, Intl.RelativeTimeFormatUnit][]} */
const UNITS = [[86400, "day"], [3600, "hour"], [60, "minute"], [1, "second"]];
const relative = new Intl.RelativeTimeFormat("en");
/** A page that is slow to make waits this many times as long, up to a limit. */
const REFRESH_SHARE = 4;
const LONGEST_REFRESH_MS = 10000;
const RESUBMIT_MS = 3000;
/** Without the token that its forms are given anew each time. @type {(part: Element) => string} */
const content = (part) => part.innerHTML.replace(/name="once" value="\w*"/g, "");
/** What the server last sent for each live part. @type {Map<string, string>} */
const shown = new Map([...document.querySelectorAll("[data-live], [data-follows]")].map((part) => [part.id, content(part)]));
/** When each form was last sent. @type {WeakMap<HTMLFormElement, number>} */
const sent = new WeakMap();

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
  const aim = (element) => element.getAttribute("href") ?? content(element.closest("form") ?? element);
  shown.set(part.id, content(fresh));
  part.replaceWith(fresh);
  const same = focused && [...fresh.querySelectorAll("a, button")].find((one) => aim(one) === aim(focused));
  if (same instanceof HTMLElement) same.focus({ preventScroll: true });
}

/** @returns {Promise<boolean>} whether the page is up to date */
async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(30000) });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  let whole = response.ok;
  for (const [id, before] of shown) {
    const [part, fresh] = [document.getElementById(id), page.getElementById(id)];
    whole &&= fresh !== null;
    if (part && fresh && content(fresh) !== before) replace(part, fresh);
  }
  return whole;
}

/** @returns {Promise<void>} */
async function keepFresh() {
  const began = Date.now();
  if (!document.hidden) {
    const fresh = await refresh().catch(() => false);
    document.getElementById("stale")?.toggleAttribute("hidden", fresh);
    localiseTimes();
  }
  const wait = (Date.now() - began) * REFRESH_SHARE;
  setTimeout(keepFresh, Math.min(Math.max(wait, REFRESH_MS), LONGEST_REFRESH_MS));
}

/**
 * A time that the reader typed is in their zone, which the server cannot know.
 * @param {HTMLFormElement} form
 * @returns {void}
 */
function addZones(form) {
  for (const time of form.querySelectorAll("input")) {
    const zone = form.elements.namedItem(`${time.name}_zone`);
    if (!(zone instanceof HTMLInputElement) || !time.value) continue;
    const behind = new Date(time.value).getTimezoneOffset();
    zone.value = (behind > 0 ? "-" : "+") + new Date(Math.abs(behind) * 60000).toISOString().slice(11, 16);
  }
}

document.addEventListener("submit", (event) => {
  const form = event.target;
  if (!(form instanceof HTMLFormElement)) return;
  addZones(form);
  // The server acts once in any case. This only spares a second question, and a second request.
  const isRepeat = form.method === "post" && Date.now() - (sent.get(form) ?? 0) < RESUBMIT_MS;
  if (isRepeat || (form.dataset.confirm && !confirm(form.dataset.confirm))) return event.preventDefault();
  sent.set(form, Date.now());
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
if (document.querySelector("body:not([data-still]) [data-live]")) setTimeout(keepFresh, REFRESH_MS / 4);
