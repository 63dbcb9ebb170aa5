// The findings beside the map. One is open at a time: the map shows it, and it is what prints.
const cards = [...document.querySelectorAll(".card")];
const hasMap = Boolean(document.getElementById("map"));
const openCard = () => cards.find((card) => card.open);
const drawn = (card) => [...map.querySelectorAll(`[data-finding="${card.dataset.finding}"]`)];
const linksOf = (card, rows) => [...card.querySelectorAll(`${rows}[data-link]`)].map((row) => links[row.dataset.link]);

function choose(chosen) {
  for (const card of cards) card.open = card === chosen;
  if (!hasMap) return;
  map.querySelectorAll(".chosen").forEach((part) => part.classList.remove("chosen"));
  for (const part of chosen ? drawn(chosen) : []) {
    part.classList.add("chosen");
    if (part.matches("g.area")) map.querySelector(".nodes").before(part);
  }
  map.classList.toggle("choosing", Boolean(chosen?.querySelector("table")));
  searched = chosen ? linksOf(chosen, "tr") : [];
  drawLabels();
}

// Show the finding's pin with the pipes of these rows of its list.
function locate(card, rows = "tr:not(.s100)") {
  const pins = drawn(card).filter((part) => part.matches(".finding")).map((pin) => pin.parentNode.transform.baseVal[0].matrix);
  fit([...pins.map(({ e, f }) => [e, f]), ...linksOf(card, rows).flatMap((link) => link.points)], neighbourhood);
}

let printing = null; // "sheet" or "report" if a button asked for it.
function printAs(what) {
  printing = what;
  print();
}

for (const card of cards) {
  card.querySelector("summary").addEventListener("click", (event) => {
    event.preventDefault();
    choose(card.open ? null : card);
    if (hasMap && card.open && map.classList.contains("zoomed")) locate(card);
  });
  card.querySelector(".print").onclick = () => printAs("sheet");
  if (!hasMap) continue;
  card.addEventListener("click", ({ target }) => {
    const row = target.closest("[data-link]");
    if (row) goTo(links[row.dataset.link]);
    else if (target.matches(".locate")) locate(card);
    else return;
    map.scrollIntoView({ block: "nearest" });
  });
}
document.getElementById("print-all").onclick = () => printAs("report");
if (hasMap) {
  map.addEventListener("tap", ({ detail }) => {
    const card = cards.find((one) => one.dataset.finding === detail.target.closest(".finding")?.dataset.finding);
    if (!card) return;
    choose(card);
    card.parentNode.scrollTop = card.offsetTop;
  });
}
choose(openCard());

// The browser's own Print gives the job sheet if a leak is open, and otherwise the whole report.
let viewBefore = null;
addEventListener("beforeprint", () => {
  const card = openCard();
  if (!card || (printing ?? (card.dataset.kind === "leak" ? "sheet" : "report")) === "report") return;
  document.body.classList.add("sheet");
  if (!hasMap) return;
  viewBefore ??= map.classList.contains("zoomed") ? { ...view } : { unit: Infinity };
  locate(card, card.querySelector(".ranked") ? ".first tr" : "tr");
});
addEventListener("afterprint", () => {
  document.body.classList.remove("sheet");
  if (viewBefore) show(viewBefore);
  printing = viewBefore = null;
});

