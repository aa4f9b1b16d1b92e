// Every page but the trace works without this script. All markup comes from the server, escaped.
"use strict";

const REFRESH_MS = 3000;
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
  const selected = !selection.isCollapsed && element.contains(selection.anchorNode);
  return selected || element.querySelector(":focus-visible");
}

async function keepLive(live) {
  const stale = say("This replica does not answer, so the figures below are old.");
  for (;;) {
    await pause(REFRESH_MS);
    if (document.hidden) continue;
    try {
      const fresh = (await fetchPage(location.href)).querySelector("[data-live]");
      if (!fresh) throw new Error("another page came");
      stale.remove();
      if (inUse(live)) continue;
      const offsets = [...live.querySelectorAll(".scroll")].map((each) => each.scrollLeft);
      live.replaceChildren(...fresh.childNodes);
      live.querySelectorAll(".scroll").forEach((each, n) => (each.scrollLeft = offsets[n] ?? 0));
    } catch {
      live.before(stale);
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
