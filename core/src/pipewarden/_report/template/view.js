// The part of the map that is shown: zooming, panning and the scale bar.
const map = document.getElementById("map");
const index = JSON.parse(document.getElementById("index").textContent);
const { width: wholeWidth, height: wholeHeight } = map.viewBox.baseVal;
const CLOSEST = 0.4; // The fewest units of the map in a pixel.

// The centre of the view, the units of the map in a pixel, and the pixels of the window.
const view = { x: wholeWidth / 2, y: wholeHeight / 2, unit: Infinity, width: 0, height: 0 };

// The points of each "Mx y" in a path, with the relative "lx y" steps that follow it.
function courses(path) {
  return (path.getAttribute("d") ?? "").split("M").slice(1).map((text) => {
    let [x, y] = [0, 0];
    return text.replace("h.1", "").split("l").map((step) => {
      const [dx, dy] = step.split(" ");
      return [(x += +dx), (y += +dy)];
    });
  });
}

const toScreen = ([x, y]) => [(x - view.x) / view.unit + view.width / 2, (y - view.y) / view.unit + view.height / 2];
const toMap = ([x, y]) => [view.x + (x - view.width / 2) * view.unit, view.y + (y - view.height / 2) * view.unit];
const lengthText = (metres) => (metres < 1000 ? `${metres} m` : `${+(metres / 1000).toFixed(1)} km`);

function pointer(event) {
  const box = map.getBoundingClientRect();
  return [event.clientX - box.x, event.clientY - box.y];
}

function show(change = {}) {
  const wasWhole = !map.classList.contains("zoomed");
  const { width, height } = map.getBoundingClientRect();
  if (!width || !height) return;
  // A pin needs room above the topmost node.
  const widest = Math.max(wholeWidth / width, wholeHeight / (height - 30));
  Object.assign(view, wasWhole ? { unit: widest } : {}, change, { width, height });
  view.unit = Math.max(view.unit, CLOSEST);
  if (view.unit >= widest) Object.assign(view, { x: wholeWidth / 2, y: wholeHeight / 2, unit: widest });
  map.classList.toggle("zoomed", view.unit < widest);
  map.setAttribute("viewBox", [...toMap([0, 0]), width * view.unit, height * view.unit].join(" "));
  map.style.setProperty("--unit", view.unit);
  drawScale();
  map.dispatchEvent(new Event("view"));
}

function drawScale() {
  if (!index.metres) return;
  const most = (index.rough ? 220 : 130) * view.unit * index.metres;
  const power = 10 ** Math.floor(Math.log10(most));
  const metres = +(power * [5, 2, 1].find((digit) => digit * power <= most)).toPrecision(1);
  const bar = document.getElementById("scale");
  bar.className = "bar";
  bar.textContent = (index.rough ? "roughly " : "") + lengthText(metres);
  bar.style.width = `${metres / index.metres / view.unit}px`;
}

function zoom(factor, pixel = [view.width / 2, view.height / 2]) {
  const [x, y] = toMap(pixel);
  factor = Math.max(factor, CLOSEST / view.unit);
  show({ x: x + (view.x - x) * factor, y: y + (view.y - y) * factor, unit: view.unit * factor });
}

// Show these points, and at least `span` units of the map around them.
function fit(points, span) {
  if (!points.length) return show({ unit: Infinity });
  const [[left, right], [top, bottom]] = [0, 1].map((axis) =>
    points.reduce(([low, high], point) => [Math.min(low, point[axis]), Math.max(high, point[axis])], [Infinity, -Infinity]));
  const { width, height } = map.getBoundingClientRect();
  const unit = Math.max(Math.max(right - left, span) / (width - 90), Math.max(bottom - top, span) / (height - 90));
  show({ x: (left + right) / 2, y: (top + bottom) / 2, unit });
}

// One finger or the mouse pans, two fingers zoom, and a press that hardly moves is a tap.
const held = new Map();
let dragged = 0;
map.addEventListener("pointerdown", (event) => {
  if (!held.size) dragged = 0;
  held.set(event.pointerId, { pixel: pointer(event), target: event.target });
  map.setPointerCapture(event.pointerId);
});
map.addEventListener("pointermove", (event) => {
  const grip = held.get(event.pointerId);
  if (!grip) return;
  const [before, now] = [grip.pixel, pointer(event)];
  const other = [...held.values()].find((one) => one !== grip)?.pixel;
  const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
  grip.pixel = now;
  dragged += distance(before, now);
  if (other) zoom((distance(before, other) + 1) / (distance(now, other) + 1), other);
  else show({ x: view.x + (before[0] - now[0]) * view.unit, y: view.y + (before[1] - now[1]) * view.unit });
});
map.addEventListener("pointerup", (event) => {
  if (held.size === 1 && dragged < 6) map.dispatchEvent(new CustomEvent("tap", { detail: held.get(event.pointerId) }));
});
map.addEventListener("lostpointercapture", (event) => held.delete(event.pointerId));
map.addEventListener("wheel", (event) => {
  // Scrolling down over the whole map still scrolls the page.
  if (event.deltaY < 0 || map.classList.contains("zoomed")) event.preventDefault();
  zoom(event.deltaY < 0 ? 0.8 : 1.25, pointer(event));
}, { passive: false });
document.getElementById("zoom-in").onclick = () => zoom(0.5);
document.getElementById("zoom-out").onclick = () => zoom(2);
document.getElementById("zoom-reset").onclick = () => show({ unit: Infinity });
document.getElementById("zones")?.addEventListener("change", (event) => map.classList.toggle("zoned", event.target.checked));
new ResizeObserver(() => show()).observe(map);

