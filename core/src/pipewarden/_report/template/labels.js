// The ids on the map. Only those in view are drawn, so that a large network costs no more.
const links = courses(map.querySelector(".links")).map((points, k) => ({
  id: index.links[k], kind: index.linkKinds[k] ?? "pipe", points, link: k,
  note: index.lengths[k] ? lengthText(index.lengths[k]) : "",
}));
const nodes = courses(map.querySelector(".nodes")).map((points, k) => ({
  id: index.nodes[k], kind: index.nodeKinds[k] ?? "junction", points,
}));
const sensors = index.sensors.map(([id, note, point]) => ({ id, kind: "sensor", note, points: [point] }));
const PIXELS_FOR_A_LABEL = 2600;
const CELL = 5;
const CORNERS = [[1, 1], [-1, -1], [1, -1], [-1, 1]];
let searched = []; // The links of the open finding, in the order of search. They are named first.

// The middle of the longest part of a link that is in view, and its direction.
function anchor(item) {
  if (item.points.length === 1) return { at: toScreen(item.points[0]), angle: 0 };
  const pixels = item.points.map(toScreen);
  let best = { size: -1 };
  for (let k = 1; k < pixels.length; k++) {
    const [[x0, y0], [x1, y1]] = [pixels[k - 1], pixels[k]];
    const at = [(x0 + x1) / 2, (y0 + y1) / 2];
    const size = inWindow(at) ? Math.hypot(x1 - x0, y1 - y0) : 0;
    if (size > best.size) best = { at, size, angle: Math.atan((y1 - y0) / (x1 - x0)) || 0 };
  }
  return best;
}

const inWindow = ([x, y]) => x >= 0 && y >= 0 && x <= view.width && y <= view.height;

// The cells of a coarse grid that a label covers, so that no two labels overlap.
function cells([x, y], angle, width, height = 9) {
  const covered = [];
  for (let along = -width / 2; along <= width / 2; along += CELL - 1) {
    for (let across = -height / 2; across <= height / 2; across += CELL - 1) {
      covered.push([x + along * Math.cos(angle) - across * Math.sin(angle), y + along * Math.sin(angle) + across * Math.cos(angle)]);
    }
  }
  return covered.every(inWindow) ? covered.map(([a, b]) => 1e4 * Math.floor(a / CELL) + Math.floor(b / CELL)) : null;
}

function drawLabels() {
  const room = (view.width * view.height) / PIXELS_FOR_A_LABEL;
  const visible = (items) => items.filter((item) => item.points.some((point) => inWindow(toScreen(point))));
  const [someNodes, someLinks] = [visible(nodes), visible(links)];
  // The whole map is an overview, and has ids only if it is sparse or about to be printed.
  const wanted = map.classList.contains("zoomed") || document.body.classList.contains("sheet");
  const close = someNodes.length + someLinks.length <= room * (wanted ? 2 : 0.5);
  map.classList.toggle("close", someNodes.length <= 2 * room);
  const first = new Set(visible(searched).slice(0, close ? undefined : wanted ? 40 : 0));
  const taken = new Set([...map.querySelectorAll(".finding")].flatMap((pin) => {
    const { e, f } = pin.parentNode.transform.baseVal[0].matrix;
    const [x, y] = toScreen([e, f]);
    return cells([x, y - 19], 0, 22, 26) ?? [];
  }));
  const texts = [];
  for (const item of new Set([...first, ...(close ? [...someNodes, ...someLinks] : [])])) {
    const { at, angle } = anchor(item);
    const width = (first.has(item) ? 7.4 : 6.6) * item.id.length;
    const beside = (side) => [at[0] + side * Math.sin(angle), at[1] - side * Math.cos(angle)];
    const corner = ([right, down]) => [at[0] + right * (width / 2 + 6), at[1] + down * 9];
    const sides = "link" in item ? (first.has(item) ? [11, -11, 22, -22] : [9, -9, 20]).map(beside) : CORNERS.map(corner);
    const free = sides.find((side) => cells(side, angle, width)?.every((cell) => !taken.has(cell)));
    if (!free) continue;
    cells(free, angle, width).forEach((cell) => taken.add(cell));
    const text = document.createElementNS(map.namespaceURI, "text");
    text.setAttribute("transform", `translate(${free}) rotate(${(angle * 180) / Math.PI})`);
    text.setAttribute("class", first.has(item) ? "searched" : "link" in item ? "link" : "node");
    text.textContent = item.id;
    texts.push(text);
  }
  document.getElementById("labels").replaceChildren(...texts);
}

map.addEventListener("view", drawLabels);
show();

