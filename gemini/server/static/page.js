// The server renders and escapes all results. This file only asks for them and handles input.

const $ = (id) => document.getElementById(id);

const OPERATORS = { "=": "$eq", "!=": "$ne", "<": "$lt", "<=": "$lte", ">": "$gt", ">=": "$gte", "~": "$contains" };
const FILE_NOUNS = { pictures: "a picture", sound: "a sound clip", video: "a clip or a still", documents: "a document" };

let about = null; // What the collection holds.
let query = null; // {text}, {id, at} or {file}; null shows a sample of the collection.
let isOnDuplicates = false;
const uploads = new Map(); // Queries that are files, which the history does not give back.
let pending = null; // Aborts the request under way, whose answer a newer one would outdate.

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

// A filter as JSON, from JSON or from conditions such as: year >= 2020, name ~ beach
function filter(text) {
  if (!text) return "null";
  if (text.startsWith("{")) {
    try {
      JSON.parse(text);
    } catch (error) {
      throw new Error(`The filter is not JSON: ${error.message}`);
    }
    return text; // As typed, since parsing would round large integers.
  }
  const conditions = (text.match(/(?:"[^"]*"|[^,])+/g) ?? []).filter((part) => part.trim()).map((part) => {
    const [, key, sign, value] = part.trim().match(/^(.+?)\s*(!=|<=|>=|[=<>~])\s*(.+)$/) ?? [];
    if (!sign) throw new Error(`The filter “${part.trim()}” is not a condition such as: year >= 2020`);
    const isLiteral = sign !== "~" && /^(-?(0|[1-9]\d*)(\.\d+)?|true|false|null)$/.test(value);
    const operand = isLiteral ? value : JSON.stringify(value.replace(/^"(.*)"$/, "$1"));
    return `{${JSON.stringify(key)}: {"${OPERATORS[sign]}": ${operand}}}`;
  });
  return `{"$and": [${conditions}]}`;
}

const numberIn = (id) => ($(id).value === "" ? null : Number($(id).value));

function request(skip, signal) {
  if (isOnDuplicates) {
    return ask("duplicates", JSON.stringify({ radius: numberIn("duplicate-radius"), skip }), signal);
  }
  if (!query) return ask("sample", undefined, signal);
  const extent = { k: numberIn("k"), radius: numberIn("radius") };
  const where = filter($("where").value.trim());
  if (query.file) {
    return ask(`upload?${new URLSearchParams({ ...extent, where, name: query.file.name })}`, query.file, signal);
  }
  return ask("search", `${JSON.stringify({ ...query, ...extent }).slice(0, -1)}, "where": ${where}}`, signal);
}

function notice(text) {
  return Object.assign(document.createElement("p"), { className: "notice", textContent: text });
}

function draw({ status = "", html = "", funnel = "", notices = [], more = null, error = "" }, skip = 0) {
  $("status").textContent = status;
  $("error").textContent = error;
  $("error").hidden = !error;
  if (!skip) {
    $("results").replaceChildren();
    $("notices").replaceChildren(...notices.map(notice));
  }
  $("results").insertAdjacentHTML("beforeend", html);
  $("funnel").innerHTML = funnel;
  $("explain").hidden = !funnel;
  $("more").hidden = more === null;
  $("more").value = more;
}

function setLoading(isLoading) {
  document.body.classList.toggle("loading", isLoading);
  $("results").setAttribute("aria-busy", isLoading);
}

// Fetches and draws what the present state asks for.
async function refresh(skip = 0) {
  pending?.abort();
  const { signal } = (pending = new AbortController());
  $("search").hidden = isOnDuplicates;
  $("duplicates").hidden = !isOnDuplicates;
  $("show-search").setAttribute("aria-pressed", !isOnDuplicates);
  $("show-duplicates").setAttribute("aria-pressed", isOnDuplicates);
  $("status").textContent = isOnDuplicates ? "Comparing…" : query ? "Searching…" : "Loading…";
  setLoading(true);
  let shown;
  try {
    shown = await request(skip, signal);
  } catch (error) {
    shown = { error: error.message };
  }
  if (signal.aborted) return;
  setLoading(false);
  draw(shown, skip);
}

// Moves to a new state, which the browser's Back button undoes.
function go(newQuery, onDuplicates = false) {
  const isNew = onDuplicates !== isOnDuplicates || newQuery?.file !== query?.file || JSON.stringify(newQuery) !== JSON.stringify(query);
  if (isNew) {
    const key = Math.random();
    if (newQuery?.file) uploads.set(key, newQuery);
    history.pushState({ key, query: newQuery?.file ? null : newQuery, onDuplicates }, "");
  }
  return restore();
}

function restore() {
  query = uploads.get(history.state?.key) ?? history.state?.query ?? null;
  isOnDuplicates = history.state?.onDuplicates ?? false;
  $("text").value = query?.text ?? "";
  return refresh();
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
  if (about.model) return "Type words, or drop a table of queries";
  if (about.holds_lists) return "Type the members of a set, with spaces between";
  return `Type ${about.width ?? "some"} numbers, or drop a table of them`;
}

async function start() {
  try {
    about = await ask("about");
  } catch (error) {
    return draw({ error: error.message, status: error.message ? "" : "This server needs its token." });
  }
  const count = about.holds_files ? about.files : about.count;
  const noun = { sound: "recordings", video: "videos", vectors: "objects" }[about.kind] ?? about.kind;
  const counted = `${count.toLocaleString("en")} ${count === 1 && noun !== "series" ? noun.slice(0, -1) : noun}`;
  document.title = $("name").textContent = about.name;
  $("about").textContent = [counted, about.model, `${about.metric} distance`].filter(Boolean).join(" · ");
  $("unlock").hidden = true;
  $("tabs").hidden = about.kind === "series";
  $("results").classList.toggle("passages", about.kind === "documents" || Boolean(about.model && !about.holds_files));
  $("text").placeholder = hint();
  $("where").placeholder = about.holds_files ? "folder ~ 2024, name != draft" : "year >= 2020, title ~ sea";
  $("text").hidden = !about.accepts_text;
  $("go").hidden = !about.accepts_text;
  if (!about.accepts_text) {
    $("choose").textContent = `Drop or paste ${FILE_NOUNS[about.kind]}, or choose one…`;
    $("choose").classList.add("wide");
  }
  const drawn = restore();
  focusQuery();
  await drawn;
}

const focusQuery = () => $(about.accepts_text ? "text" : "choose").focus();

// Plays a file from its matching second or, if the browser cannot, an excerpt that the server converts.
function play(button) {
  const { player: tag, file, start } = button.dataset;
  const card = button.closest("figure");
  const player = card.querySelector(tag) ?? document.createElement(tag);
  let isExcerpt = false;
  player.onerror = () => {
    if (isExcerpt) return player.replaceWith(notice("This file cannot be played."));
    isExcerpt = true;
    player.src = `page/clip?${file}&start=${start}`;
  };
  player.onloadedmetadata = () => {
    if (tag === "video" && !player.videoWidth) player.onerror(); // Only its sound is understood.
  };
  Object.assign(player, { controls: true, autoplay: true, src: `file?${file}#t=${start}` });
  if (tag === "video") card.querySelector("img")?.remove();
  card.querySelector("figcaption").before(player);
}

function onSubmit(id, action) {
  $(id).addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}

onSubmit("search", () => {
  const text = $("text").value.trim();
  go(text ? { text } : query?.text ? null : query);
});
onSubmit("duplicates", refresh);
onSubmit("unlock", () => {
  sessionStorage.setItem("token", $("token").value.trim().replace(/[^!-~]/g, "?"));
  start();
});

for (const id of ["k", "radius", "where"]) {
  $(id).addEventListener("change", () => query && $("search").requestSubmit());
}
$("radius").addEventListener("input", () => ($("k").placeholder = $("radius").value ? "all" : "24"));
$("show-search").addEventListener("click", () => go(query));
$("show-duplicates").addEventListener("click", () => go(query, true));
$("more").addEventListener("click", () => refresh(Number($("more").value)));
$("choose").addEventListener("click", () => $("file").click());
$("file").addEventListener("change", () => {
  const [file] = $("file").files;
  $("file").value = "";
  if (file) go({ file });
});

$("results").addEventListener("click", async ({ target }) => {
  if (target.closest(".play")) return play(target.closest(".play"));
  const like = target.closest("figure")?.querySelector(".like");
  const isSelecting = target !== like && !getSelection().isCollapsed;
  if (!like || isSelecting || target.closest("a, audio, video")) return;
  await go(JSON.parse(like.dataset.like));
  scrollTo(0, 0);
  $("status").focus({ preventScroll: true }); // The button that had the focus is gone.
});
$("results").addEventListener("play", ({ target }) => {
  for (const other of document.querySelectorAll("audio, video")) if (other !== target) other.pause();
}, true);

function takeFile(event, transfer) {
  if (!transfer?.files.length) return;
  event.preventDefault();
  if (about) go({ file: transfer.files[0] });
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
  if (event.key !== "/" || !about || event.target.matches("input")) return;
  event.preventDefault();
  if (isOnDuplicates) go(query);
  focusQuery();
});
addEventListener("popstate", () => about && restore());

start();
