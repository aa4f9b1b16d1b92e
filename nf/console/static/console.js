// Every page but the trace works without this script. All markup comes from the server, escaped.
"use strict";

const REFRESH_MS = 3000;
const OLD_MS = 10000;
const PAGE_ROWS = 50;
const TRACE_ROWS = 300;

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

async function fetchPage(url) {
  const response = await fetch(url, { signal: AbortSignal.timeout(15000) });
  if (response.redirected) location.reload(); // The sign-in has ended.
  return new DOMParser().parseFromString(await response.text(), "text/html");
}

function say(text) {
  return Object.assign(document.createElement("p"), { className: "note bad", textContent: text });
}

// Replacing what has the focus, or is selected, would take it from the reader.
function inUse(element) {
  const selection = getSelection();
  const selected = !selection.isCollapsed && selection.containsNode(element, true);
  return selected || element.querySelector(":focus-visible");
}

// A part in use is kept, and marked as paused. One whose verdict has changed never is.
function update(live, fresh) {
  const offsets = [...live.querySelectorAll(".scroll")].map((each) => each.scrollLeft);
  const parts = [...fresh.children].map((part) => {
    const { part: name, verdict } = part.dataset;
    const old = [...live.children].find((each) => name && each.dataset.part === name);
    return old && old.dataset.verdict === verdict && inUse(old) ? old : part;
  });
  const kept = parts.filter((part) => part.parentNode === live);
  [...live.children].filter((each) => !kept.includes(each)).forEach((each) => each.remove());
  parts.forEach((part, n) => kept.includes(part) || live.insertBefore(part, live.children[n]));
  kept.forEach((part) => part.classList.add("paused"));
  live.querySelector("[data-paused]")?.toggleAttribute("hidden", !kept.length);
  live.querySelectorAll(".scroll").forEach((each, n) => (each.scrollLeft = offsets[n] ?? 0));
  live.classList.remove("old");
}

// An old verdict must not pass for the present one, so this takes its place.
function markOld(live, why) {
  const notice = Object.assign(document.createElement("section"), { className: "health bad", role: "alert" });
  const read = live.querySelector(".heading time")?.textContent;
  notice.append(
    Object.assign(document.createElement("h2"), { textContent: "The health is not known" }),
    Object.assign(document.createElement("p"), {
      textContent: `${why} The figures below are ${read ? `from ${read}` : "old"}. This page keeps trying.`,
    }),
  );
  live.querySelector(".old > [role=alert]")?.remove();
  live.insertBefore(notice, live.querySelector(".heading + *") ?? live.firstChild);
  live.classList.add("old");
}

async function keepLive(live) {
  let [readAt, wake] = [Date.now(), () => {}];
  // This also notices a request that hangs, and a tab or a computer that has slept.
  const checkAge = () => Date.now() - readAt > OLD_MS && !live.matches(".old") && markOld(live, "No newer reading has come.");
  setInterval(checkAge, 1000);
  document.addEventListener("visibilitychange", () => (checkAge(), wake()));
  for (;;) {
    await Promise.race([pause(REFRESH_MS), new Promise((resolve) => (wake = resolve))]);
    if (document.hidden) continue;
    try {
      const page = await fetchPage(location.href);
      const fresh = page.querySelector("[data-live]");
      if (fresh) {
        update(live, fresh);
        readAt = Date.now();
      } else {
        markOld(live, `${page.querySelector("[role=alert] p")?.textContent ?? "Another page came in its place"}.`);
      }
    } catch {
      markOld(live, "This replica does not answer.");
    }
  }
}

// A search that reads the whole store comes in short pages, until there are enough rows.
async function keepSearching(card) {
  const rows = card.querySelector("#rows");
  const more = card.querySelector("#more");
  try {
    let next;
    while (rows.children.length < PAGE_ROWS && (next = more.querySelector("[rel=next]"))) {
      await pause(100);
      const page = await fetchPage(next.href);
      rows.append(...page.querySelectorAll("#rows > tr"));
      more.replaceChildren(...page.querySelector("#more").childNodes);
      more.querySelector(".pager > :not([rel=next])")?.remove();
    }
    more.querySelector("[role=status]")?.remove();
    if (!rows.children.length) {
      const none = say(`No ${card.dataset.searching || "binding"} matches. The whole store has been read.`);
      none.className = "empty";
      rows.closest(".scroll").replaceWith(none);
    }
  } catch {
    more.querySelector("[role=status]")?.remove();
    more.prepend(say("The search broke off. The next page goes on with it."));
  }
}

function offerTrace(card) {
  const [button, status, rows] = ["button", "[role=status]", "tbody"].map((s) => card.querySelector(s));
  let source = null;

  function stop(text) {
    source.close();
    source = null;
    [button.textContent, status.textContent] = ["Start", text];
    card.classList.remove("running");
  }

  function hear(message) {
    const { row, status: text, end } = JSON.parse(message.data);
    if (end) return stop(end);
    if (text) status.textContent = text;
    if (row) rows.insertAdjacentHTML("afterbegin", row);
    if (rows.children.length > TRACE_ROWS) rows.lastElementChild.remove();
  }

  button.addEventListener("click", () => {
    if (source) return stop("Stopped.");
    source = new EventSource(card.dataset.trace);
    source.onmessage = hear;
    source.onerror = () => stop("The connection to this replica has ended.");
    [button.textContent, status.textContent] = ["Stop", "Starting…"];
    card.querySelector(".events").hidden = false;
    card.classList.add("running");
  });
}

// A second click must not make a change twice.
function submitOnce(form) {
  form.addEventListener("submit", (event) => {
    if (form.ariaBusy) event.preventDefault();
    form.ariaBusy = "true";
  });
  addEventListener("pageshow", () => (form.ariaBusy = null));
}

document.querySelectorAll("[data-live]").forEach(keepLive);
document.querySelectorAll("[data-searching]").forEach(keepSearching);
document.querySelectorAll("[data-trace]").forEach(offerTrace);
document.querySelectorAll("form[method=post]").forEach(submitOnce);
