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

// A new reading leaves alone what the reader or this script has filled in.
const KEPT_ELEMENTS = "form, [data-trace], [data-searching]";
const KEPT_ATTRIBUTES = ["open", "style", "data-fit"];

// Nodes of two readings that have the same identity stand for the same thing.
function identity(node) {
  if (!(node instanceof Element)) return node.nodeName;
  const names = ["data-part", "id", "href", "action"].map((name) => node.getAttribute(name));
  return [node.nodeName, node.hasAttribute("data-trace"), ...names].join();
}

// Whether a change would take from the reader a selected text, or the row that the keyboard is on.
function inUse(element) {
  const selection = getSelection();
  const selected = !selection.isCollapsed && selection.containsNode(element, true);
  return selected || element.querySelector("tr :focus-visible");
}

// Makes a node like its newer reading, in place. A part in use is paused, until its verdict changes.
function update(old, fresh) {
  if (!(old instanceof Element)) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
  } else if (old.matches(KEPT_ELEMENTS)) {
    return;
  } else if (old.dataset.part && old.dataset.verdict === fresh.dataset.verdict && inUse(old)) {
    old.classList.add("paused");
  } else {
    updateAttributes(old, fresh);
    updateChildren(old, fresh);
  }
}

function updateAttributes(old, fresh) {
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (KEPT_ATTRIBUTES.includes(name) || value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
}

// This inserts and removes, but never moves a node, which would lose its focus.
function updateChildren(old, fresh) {
  const children = [...fresh.childNodes];
  const wanted = children.map(identity);
  let next = old.firstChild;
  const removeNext = () => {
    const gone = next;
    next = gone.nextSibling;
    gone.remove();
  };
  children.forEach((child, n) => {
    const matches = () => identity(next) === wanted[n];
    const comesLater = () => next instanceof Element && wanted.includes(identity(next), n);
    while (next && !matches() && !comesLater()) removeNext();
    if (next && matches()) {
      update(next, child);
      next = next.nextSibling;
    } else {
      old.insertBefore(child, next);
    }
  });
  while (next) removeNext();
}

// An old reading must not pass for the present one.
function markOld(live, why) {
  const notice = Object.assign(document.createElement("section"), { id: "old", className: "health bad", role: "alert" });
  const read = live.querySelector("time")?.textContent;
  notice.append(
    Object.assign(document.createElement("h2"), { textContent: live.dataset.live || "This page is out of date" }),
    Object.assign(document.createElement("p"), {
      textContent: `${why} What follows is ${read ? `from ${read}` : "old"}. This page keeps trying.`,
    }),
  );
  live.querySelector("#old")?.remove();
  live.insertBefore(notice, live.querySelector(":scope > .heading + *") ?? live.firstChild);
  live.classList.add("old");
}

async function keepLive(live) {
  let [readAt, wake] = [Date.now(), () => {}];
  // This also notices a request that hangs, and a tab or a computer that has slept.
  const checkAge = () => Date.now() - readAt > OLD_MS && live.matches("[data-live]:not(.old)") && markOld(live, "No newer reading has come.");
  setInterval(checkAge, 1000);
  document.addEventListener("visibilitychange", () => (checkAge(), wake()));
  while ("live" in live.dataset) {
    await Promise.race([pause(REFRESH_MS), new Promise((resolve) => (wake = resolve))]);
    if (document.hidden) continue;
    try {
      const page = await fetchPage(location.href);
      const fresh = page.querySelector("[data-live], [data-read-once]");
      if (fresh) {
        update(live, fresh);
        live.querySelector("[data-paused]")?.toggleAttribute("hidden", !live.querySelector(".paused"));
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
