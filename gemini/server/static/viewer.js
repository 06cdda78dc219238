// Looking closely at a hit: pictures in a dialog, and sound and video in their cards.

const dialog = document.getElementById("viewer");
const stage = document.getElementById("stage");
let shown = []; // The cards whose pictures are in the dialog.

export function notice(text) {
  return Object.assign(document.createElement("p"), { className: "notice", textContent: text });
}

const linkOf = (card) => card.querySelector(".enlarge")?.dataset.file;

function enlarged(card) {
  const figure = document.createElement("figure");
  const picture = Object.assign(new Image(), { alt: "", src: card.querySelector("img").src });
  const link = linkOf(card);
  if (link) {
    // The thumbnail stands in until the large picture has come.
    const large = Object.assign(new Image(), { alt: "", src: `page/picture?${link}` });
    large.onload = () => picture.replaceWith(large);
    large.onerror = () => picture.replaceWith(notice("This picture cannot be read."));
  }
  const caption = card.querySelector("figcaption").cloneNode(true);
  // The copies of a card's controls work the card's own.
  caption.querySelector(".like")?.addEventListener("click", () => {
    dialog.close();
    card.querySelector(".like").click();
  });
  caption.querySelector(".chosen")?.addEventListener("change", () => card.querySelector(".chosen").click());
  figure.append(picture, caption);
  return figure;
}

// Shows one card's picture, or several side by side.
export function view(cards) {
  shown = cards.filter((card) => card.querySelector("img"));
  stage.replaceChildren(...shown.map(enlarged));
  for (const button of dialog.querySelectorAll("[data-step]")) button.hidden = shown.length > 1;
  if (!dialog.open) dialog.showModal();
}

// Shows the picture before or after, or asks for the page that has it.
function step(by) {
  if (shown.length > 1) return;
  const cards = [...document.querySelectorAll("#results figure:has(.enlarge)")];
  // The cards are drawn anew once copies are confirmed, so the present one is found by its file.
  const next = cards[cards.map(linkOf).indexOf(linkOf(shown[0])) + by];
  if (next) view([next]);
  else dialog.dispatchEvent(new CustomEvent("turn", { detail: by }));
}

export const closeViewer = () => dialog.close();

dialog.addEventListener("click", ({ target }) => {
  if (target.dataset.step) step(Number(target.dataset.step));
  else if (target === dialog || target.id === "close") dialog.close();
});
addEventListener("keydown", ({ key }) => {
  if (dialog.open && (key === "ArrowLeft" || key === "ArrowRight")) step(key === "ArrowLeft" ? -1 : 1);
});

// Plays a file from its matching second or, if the browser cannot, an excerpt that the server converts.
export function play(button) {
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

addEventListener("play", ({ target }) => {
  for (const other of document.querySelectorAll("audio, video")) if (other !== target) other.pause();
}, true);
