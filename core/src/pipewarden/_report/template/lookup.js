// Finding an element of the network: under the pointer, or by its id.
const tip = document.getElementById("tip");
const searchBox = document.getElementById("search");
const matches = document.getElementById("matches");
const REACH = 10; // Pixels from the pointer.
const spans = links.map(({ points }) => Math.hypot(points[0][0] - points.at(-1)[0], points[0][1] - points.at(-1)[1]));
const neighbourhood = 5 * (spans.sort((a, b) => a - b)[spans.length >> 1] || 1000); // A few pipes' worth.
const pathOf = (item) => `M${item.points.join("L")}h0`;

function distanceTo({ points }, [x, y]) {
  let least = Math.hypot(points[0][0] - x, points[0][1] - y);
  for (let k = 1; k < points.length; k++) {
    const [x0, y0] = points[k - 1];
    const [dx, dy] = [points[k][0] - x0, points[k][1] - y0];
    const share = Math.min(Math.max(((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy) || 0, 0), 1);
    least = Math.min(least, Math.hypot(x0 + share * dx - x, y0 + share * dy - y));
  }
  return least;
}

// A sensor hides the node that it stands on, and a node the ends of its links.
function nearest(pixel) {
  const point = toMap(pixel);
  for (const [items, reach] of [[sensors, REACH * 0.6], [nodes, REACH * 0.5], [links, REACH]]) {
    let [best, least] = [null, reach * view.unit];
    for (const item of items) {
      const distance = distanceTo(item, point);
      if (distance < least) [best, least] = [item, distance];
    }
    if (best) return best;
  }
  return null;
}

function describe(item) {
  const words = [`${item.kind} ${item.id}`, item.note];
  if ("link" in item) {
    for (const row of document.querySelectorAll(`.ranked tr[data-link="${item.link}"]`)) {
      words.push(`${row.querySelector(".chance").textContent.trim()} for leak ${row.closest(".card").dataset.finding}`);
    }
    const start = item.points.slice(0, 2);
    const text = `M${start[0].join(" ")}l${start[1][0] - start[0][0]} ${start[1][1] - start[0][1]}`;
    for (const layer of map.querySelectorAll(".layer")) {
      if (layer.firstChild.getAttribute("d").includes(text)) words.push(layer.dataset.name);
    }
  }
  return words.filter(Boolean).join(" · ");
}

function pick(item, pixel) {
  document.getElementById("picked").setAttribute("d", item ? pathOf(item) : "M0 0");
  tip.hidden = !item;
  if (!item) return;
  tip.textContent = describe(item);
  const [x, y] = pixel ?? anchor(item).at;
  tip.style.left = `${Math.max(Math.min(x + 12, view.width - tip.offsetWidth - 4), 0)}px`;
  tip.style.top = `${Math.min(y + 14, view.height - tip.offsetHeight - 4)}px`;
}

function goTo(item) {
  matches.replaceChildren();
  fit(item.points, neighbourhood);
  pick(item);
}

// The ids that are the text come first, then those that start with it, then those that hold it.
function search(text) {
  const wanted = text.trim().toLowerCase();
  const found = [[], [], []];
  for (const item of wanted ? [...links, ...nodes, ...sensors] : []) {
    const id = item.id.toLowerCase();
    if (id.includes(wanted)) found[id === wanted ? 0 : id.startsWith(wanted) ? 1 : 2].push(item);
  }
  const buttons = found.flat().slice(0, 8).map((item) =>
    Object.assign(document.createElement("button"), { textContent: `${item.kind} ${item.id}`, onclick: () => goTo(item) }));
  matches.replaceChildren(...(buttons.length || !wanted ? buttons : ["Nothing has this id."]));
}

map.addEventListener("pointermove", (event) => held.size || pick(nearest(pointer(event)), pointer(event)));
map.addEventListener("tap", ({ detail }) => pick(nearest(detail.pixel), detail.pixel));
map.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && pick(null));
map.addEventListener("view", () => (tip.hidden = true));
searchBox.addEventListener("input", () => search(searchBox.value));
searchBox.addEventListener("keydown", (event) => event.key === "Enter" && matches.querySelector("button")?.click());

