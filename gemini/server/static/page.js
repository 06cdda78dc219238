// The server renders and escapes all results. This file only asks for them and handles input.
// The address holds the whole state: `go` changes it, and `refresh` draws what it says.

import { filterJson, withCondition } from "./filter.js";
import { closeViewer, notice, play, view } from "./viewer.js";

const $ = (id) => document.getElementById(id);
const element = (tag, properties) => Object.assign(document.createElement(tag), properties);

const FILE_NOUNS = { pictures: "a picture", sound: "a sound clip", video: "a clip or a still", documents: "a document" };
const NO_QUERY = { q: null, like: null, at: null, upload: null };
// The controls, by the parameter of the address that each shows.
const CONTROLS = { q: "text", k: "k", radius: "radius", where: "where", named: "named", order: "order", within: "duplicate-radius" };
const WEIGHT = "weight.";
const COMPARING = "Comparing… Thousands of files can take minutes, and leaving this view stops the work.";

let about = null; // What the collection holds.
let pending = null; // Aborts the request under way, whose answer a newer one would outdate.
const uploads = new Map(); // Queries that are files, which no address can hold.

const state = () => new URLSearchParams(location.search);
const isOnDuplicates = () => state().get("view") === "duplicates";
const hasQuery = () => Object.keys(NO_QUERY).some((name) => state().has(name));
const numberAt = (name) => (state().has(name) ? Number(state().get(name)) : null);
const pageNumber = () => numberAt("page") ?? 1;

// The duplicates that the user has put on the list or taken off it.
const choicesKey = `choices ${location.pathname}`;
const choices = () => JSON.parse(sessionStorage.getItem(choicesKey) ?? "{}");

async function ask(path, body, signal) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const method = body === undefined ? "GET" : "POST";
  const response = await fetch(`page/${path}`, { method, headers, body, signal }).catch(() => {
    throw new Error("The server cannot be reached, or the file cannot be read.");
  });
  const answer = await response.json().catch(() => ({ error: `The server answered ${response.status}.` }));
  if (response.status === 401) {
    lock();
    throw new Error(token ? "That token is wrong." : "");
  }
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

const narrowing = () => ({ folder: state().get("folder"), named: state().get("named") });
const typedFilter = () => filterJson(state().get("where"));
const withFilter = (body) => `${JSON.stringify(body).slice(0, -1)}, "where": ${typedFilter()}}`;
const review = () => JSON.stringify({ radius: numberAt("within"), page: pageNumber(), choices: choices() });

function weights() {
  const given = about.field_names.filter((name) => state().has(WEIGHT + name));
  return given.length ? Object.fromEntries(given.map((name) => [name, numberAt(WEIGHT + name)])) : null;
}

function request(signal, confirms = false) {
  if (isOnDuplicates()) return ask("duplicates", review(), signal);
  const asked = state();
  const body = { ...narrowing(), page: pageNumber() };
  if (!hasQuery()) {
    return ask("browse", withFilter({ ...body, order_by: asked.get("order"), descending: asked.has("descending") }), signal);
  }
  Object.assign(body, { k: numberAt("k"), radius: numberAt("radius"), weights: weights(), confirms });
  if (!asked.has("upload")) {
    return ask("search", withFilter({ ...body, text: asked.get("q"), like: asked.get("like"), at: numberAt("at") ?? 0 }), signal);
  }
  const file = uploads.get(history.state?.upload);
  if (!file) throw new Error(`An address cannot hold a file. Choose ${asked.get("upload")} again.`);
  const spelt = Object.entries(body).map(([name, value]) => [name, JSON.stringify(value)]);
  return ask(`upload?${new URLSearchParams([...spelt, ["where", typedFilter()], ["name", file.name]])}`, file, signal);
}

function drawMessages({ status = "", notices = [], error = "" }) {
  $("status").textContent = status;
  $("error").textContent = error;
  $("error").hidden = !error;
  $("notices").replaceChildren(...notices.map(notice));
}

function draw(shown) {
  const { html = "", funnel = "", pages = 1 } = shown;
  drawMessages(shown);
  $("results").innerHTML = html;
  $("funnel").innerHTML = funnel;
  $("explain").hidden = !funnel;
  $("export").hidden = !html;
  const page = pageNumber();
  $("pager").hidden = pages === 1 && page === 1;
  $("previous").disabled = page <= 1;
  $("next").disabled = pages !== null && page >= pages;
  Object.assign($("page"), { value: page, max: pages ?? "" });
  $("pages").textContent = pages === null ? "" : `of ${pages.toLocaleString("en")}`;
}

function setLoading(isLoading) {
  document.body.classList.toggle("loading", isLoading);
  $("results").setAttribute("aria-busy", isLoading);
}

function drawControls() {
  const asked = state();
  for (const [name, id] of Object.entries(CONTROLS)) $(id).value = asked.get(name) ?? "";
  for (const slider of $("weights").querySelectorAll("input")) {
    const weight = numberAt(slider.name) ?? 1;
    slider.max = Math.max(slider.max, weight);
    slider.value = slider.nextElementSibling.value = weight;
  }
  $("descending").checked = asked.has("descending");
  $("k").placeholder = asked.has("radius") ? "all" : "24";
  $("search").hidden = isOnDuplicates();
  $("search").classList.toggle("browsing", !hasQuery());
  $("duplicates").hidden = !isOnDuplicates();
  $("show-search").setAttribute("aria-pressed", !isOnDuplicates());
  $("show-duplicates").setAttribute("aria-pressed", isOnDuplicates());
  $("clear").hidden = !hasQuery();
  $("leave-folder").hidden = !(hasQuery() && asked.has("folder"));
  $("leave-folder").textContent = `In ${asked.get("folder")?.split(/[/\\]/).pop()} ×`;
  $("key").value = "";
  $("values").replaceChildren();
}

// Fetches and draws what the address asks for.
async function refresh() {
  pending?.abort();
  const { signal } = (pending = new AbortController());
  closeViewer();
  drawControls();
  $("status").textContent = isOnDuplicates() ? COMPARING : hasQuery() ? "Searching…" : "Loading…";
  setLoading(true);
  const shown = await answerOrError(() => request(signal));
  if (signal.aborted) return;
  setLoading(false);
  draw(shown);
  if (shown.may_have_copies) setCopiesApart(shown, signal);
}

async function answerOrError(asking) {
  try {
    return await asking();
  } catch (error) {
    return { error: error.message };
  }
}

// Comparing files takes longer than finding them, so it waits until the thumbnails in sight are there.
async function setCopiesApart(shown, signal) {
  const inSight = [...$("results").querySelectorAll("img")].filter((each) => each.getBoundingClientRect().top < innerHeight);
  await Promise.allSettled(inSight.map((each) => each.decode()));
  const confirmed = await answerOrError(() => signal.aborted || request(signal, true));
  if (signal.aborted || confirmed.html === shown.html) return;
  if (confirmed.error) return $("notices").append(notice(`Copies could not be told apart. ${confirmed.error}`));
  const isPlaying = $("results").querySelector("audio, video");
  if (!isPlaying) draw(confirmed);
}

// Moves to an address with these changes, which the browser's Back button undoes. Null removes one.
function go(changes, file = null) {
  const next = state();
  for (const [name, value] of Object.entries({ page: null, ...changes })) {
    if (value === null || value === "") next.delete(name);
    else next.set(name, value);
  }
  const upload = file ? Math.random() : history.state?.upload;
  if (file) uploads.set(upload, file);
  if (file || `${next}` !== `${state()}`) history.pushState({ upload }, "", `${next}` ? `?${next}` : location.pathname);
  return refresh();
}

const searchWith = (file) => go({ ...NO_QUERY, view: null, upload: file.name }, file);

async function turnTo(page) {
  await go({ page: page > 1 ? page : null });
  scrollTo(0, 0);
}

function lock() {
  about = null;
  for (const id of ["tabs", "search", "duplicates"]) $(id).hidden = true;
  $("unlock").hidden = false;
  $("token").focus();
}

function hint() {
  if (about.kind === "series") return `Type ${about.window} numbers, or drop a table of them`;
  if (about.kind === "words") return "Type a word";
  if (about.holds_files) return `Type words, or drop or paste ${FILE_NOUNS[about.kind]}`;
  if (about.field_names.length) return `Type words, or JSON by field: ${about.field_names.join(", ")}`;
  if (about.kind === "texts") return "Type words";
  if (about.model) return "Type words, or drop a table of queries";
  if (about.holds_lists) return "Type the members of a set, with spaces between";
  return `Type ${about.width ?? "some"} numbers, or drop a table of them`;
}

function weightSlider(name) {
  const label = element("label", { textContent: name });
  const slider = element("input", { type: "range", name: WEIGHT + name, min: 0, max: 3, step: 0.05 });
  slider.setAttribute("aria-label", `Weight of ${name}`);
  slider.addEventListener("input", () => (slider.nextElementSibling.value = slider.value));
  slider.addEventListener("change", () => go({ [slider.name]: slider.value }));
  label.append(slider, element("output"));
  return label;
}

function drawCollections() {
  const links = element("div", { className: "chips" });
  for (const { name, count } of about.collections) {
    const link = element("a", { href: `collections/${encodeURIComponent(name)}/`, textContent: `${name} ` });
    link.append(element("small", { textContent: count.toLocaleString("en") }));
    links.append(link);
  }
  about = null;
  drawMessages({ status: "Choose a collection." });
  $("results").replaceChildren(links);
}

async function offerValues() {
  const key = $("key").value;
  if (!$("key").selectedIndex) return $("values").replaceChildren();
  const offered = await answerOrError(() => ask("values", withFilter({ ...narrowing(), key })));
  if (key !== $("key").value) return;
  if (!offered.length) return $("values").replaceChildren(notice(offered.error ?? "Nothing that passes the filter has a short value there."));
  $("values").replaceChildren(...offered.map(([json, count]) => {
    const button = element("button", { type: "button", textContent: `${json.startsWith('"') ? JSON.parse(json) : json} ` });
    button.append(element("small", { textContent: count.toLocaleString("en") }));
    button.addEventListener("click", () => go({ where: withCondition(state().get("where") ?? "", key, json) }));
    return button;
  }));
}

// The list of the chosen duplicates, of which the status then speaks.
async function chosenList() {
  const list = await answerOrError(() => ask("chosen", review()));
  if (isOnDuplicates()) drawMessages(list);
  return list;
}

async function exportList() {
  const { text } = await chosenList();
  if (text === undefined) return;
  const href = URL.createObjectURL(new Blob([text], { type: "text/plain" }));
  element("a", { href, download: "duplicates.txt" }).click();
  URL.revokeObjectURL(href);
}

async function start() {
  try {
    about = await ask("about");
  } catch (error) {
    return draw({ error: error.message, status: error.message ? "" : "This server needs its token." });
  }
  $("unlock").hidden = true;
  if (about.collections) return drawCollections();
  const count = about.holds_files ? about.files : about.count;
  const noun = { sound: "recordings", video: "videos", vectors: "objects" }[about.kind] ?? about.kind;
  const counted = `${count.toLocaleString("en")} ${count === 1 && noun !== "series" ? noun.slice(0, -1) : noun}`;
  document.title = $("name").textContent = about.name;
  $("about").textContent = [counted, about.model, about.field_names.join(" + ") || `${about.metric?.split("(")[0]} distance`].filter(Boolean).join(" · ");
  $("tabs").hidden = !about.has_duplicates;
  $("results").classList.toggle("passages", ["documents", "texts"].includes(about.kind) || Boolean(about.model && !about.holds_files));
  $("text").placeholder = hint();
  $("where").placeholder = about.holds_files ? "folder ~ 2024, name != draft" : "year >= 2020, title ~ sea";
  $("text").hidden = !about.accepts_text;
  $("go").hidden = !about.accepts_text;
  if (!about.accepts_text) {
    $("choose").textContent = `Drop or paste ${FILE_NOUNS[about.kind]}, or choose one…`;
    $("choose").classList.add("wide");
  }
  $("named").parentElement.hidden = !about.holds_files;
  for (const id of ["key", "order"]) {
    $(id).length = 1;
    $(id).append(...about.keys.map((key) => new Option(key, key)));
  }
  $("key").hidden = !about.keys.length;
  $("weights").hidden = about.field_names.length < 2;
  $("weights").replaceChildren(...about.field_names.map(weightSlider));
  const drawn = refresh();
  focusQuery();
  await drawn;
}

const focusQuery = () => $(about.accepts_text ? "text" : "choose").focus();

function onSubmit(id, action) {
  $(id).addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}

// Applies all that is typed in the form.
function submitSearch() {
  const typed = (id) => $(id).value.trim();
  go({
    ...(typed("text") ? NO_QUERY : {}),
    q: typed("text"),
    k: typed("k"),
    radius: typed("radius"),
    where: typed("where"),
    named: typed("named"),
    order: $("order").value,
    descending: $("descending").checked ? 1 : null,
  });
}

onSubmit("search", submitSearch);
onSubmit("duplicates", () => go({ within: $("duplicate-radius").value }));
onSubmit("pager", () => turnTo(Number($("page").value)));
onSubmit("unlock", () => {
  sessionStorage.setItem("token", $("token").value.trim().replace(/[^!-~]/g, "?"));
  start();
});

for (const id of ["k", "radius", "where", "named", "order", "descending"]) {
  $(id).addEventListener("change", () => $("search").requestSubmit());
}
$("radius").addEventListener("input", () => ($("k").placeholder = $("radius").value ? "all" : "24"));
$("key").addEventListener("change", offerValues);
$("show-search").addEventListener("click", () => go({ view: null }));
$("show-duplicates").addEventListener("click", () => go({ view: "duplicates" }));
$("clear").addEventListener("click", () => go(NO_QUERY));
$("leave-folder").addEventListener("click", () => go({ folder: null }));
$("previous").addEventListener("click", () => turnTo(pageNumber() - 1));
$("next").addEventListener("click", () => turnTo(pageNumber() + 1));
$("viewer").addEventListener("turn", async ({ detail: by }) => {
  if ($(by > 0 ? "next" : "previous").disabled) return;
  await turnTo(pageNumber() + by);
  const card = [...$("results").querySelectorAll("figure.match:has(.enlarge)")].at(by > 0 ? 0 : -1);
  if (card) view([card]);
});
$("export").addEventListener("click", exportList);
$("choose").addEventListener("click", () => $("file").click());
$("file").addEventListener("change", () => {
  const [file] = $("file").files;
  $("file").value = "";
  if (file) searchWith(file);
});

const likeOf = (card) => JSON.parse(card.querySelector(".like").dataset.like);

$("results").addEventListener("click", async ({ target }) => {
  const card = target.closest("figure");
  const folder = target.closest("[data-folder]");
  if (folder) return go({ folder: JSON.parse(folder.dataset.folder) });
  if (target.closest(".compare")) return view([...target.closest("section").querySelectorAll("figure")]);
  if (target.closest(".enlarge")) return view([card]);
  if (target.closest(".play, img") && card.querySelector(".play")) return play(card.querySelector(".play"));
  const like = card?.querySelector(".like");
  const isSelecting = target !== like && !getSelection().isCollapsed;
  if (!like || isSelecting || target.closest("a, audio, video, .choice")) return;
  await go({ ...NO_QUERY, view: null, named: null, ...likeOf(card) });
  scrollTo(0, 0);
  $("status").focus({ preventScroll: true }); // The button that had the focus is gone.
});
$("results").addEventListener("change", ({ target }) => {
  const { like: id } = likeOf(target.closest("figure"));
  sessionStorage.setItem(choicesKey, JSON.stringify({ ...choices(), [id]: target.checked }));
  chosenList();
});

function takeFile(event, transfer) {
  if (!transfer?.files.length) return;
  event.preventDefault();
  if (about) searchWith(transfer.files[0]);
}

addEventListener("paste", (event) => {
  // Text copied from an office program comes with a picture of itself.
  const isText = event.target.matches?.("input") && event.clipboardData.types.includes("text/plain");
  if (!isText) takeFile(event, event.clipboardData);
});
addEventListener("dragover", (event) => {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  document.body.classList.add("dragging");
});
addEventListener("dragleave", (event) => event.relatedTarget || document.body.classList.remove("dragging"));
addEventListener("drop", (event) => {
  document.body.classList.remove("dragging");
  takeFile(event, event.dataTransfer);
});
addEventListener("keydown", (event) => {
  if (event.key !== "/" || !about || event.target.matches("input, select")) return;
  event.preventDefault();
  if (isOnDuplicates()) go({ view: null });
  focusQuery();
});
addEventListener("popstate", () => about && refresh());

start();
