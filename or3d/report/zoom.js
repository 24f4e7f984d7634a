// Draws each routed die on a canvas over its fixed picture, from the shapes that zoom.py packed. Lengths are nm.
"use strict";

const LAYER_COLOURS = ["#4e79a7", "#e15759", "#2e9d57", "#f28e2b", "#3aa6b9", "#d4569f", "#9c755f", "#b5a100"];
const CELL_FILL = "#dcdfe4", CELL_EDGE = "#8a919c", HBT_COLOUR = "#6b3fa0", CLOCK_COLOUR = "#1b1f24";
const OPACITY = { supply: 0.18, signal: 0.6, clock: 0.85 };
const ZOOM_STEP = 2, NARROWEST_VIEW = 500, OUTLINED_PIXELS = 6, NAMED_PIXELS = 60;

const hidden = new Set(); // of layers, and of the other things that have a checkbox
const views = new Map(); // by name; both dies of the stack share one, so that they zoom together
const dies = [];
let isDue = false;

const make = (name, properties) => Object.assign(document.createElement(name), properties);
const colourOf = (die, layer) => LAYER_COLOURS[die.layers.indexOf(layer) % LAYER_COLOURS.length];

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const die = await new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).json();
  for (const [x, y] of [die.cells, die.hbts, ...die.wires.map((each) => each.boxes)]) {
    for (let k = 1; k < x.length; k++) {
      x[k] += x[k - 1];
      y[k] += y[k - 1];
    }
  }
  die.wires.sort((one, other) => die.layers.indexOf(one.layer) - die.layers.indexOf(other.layer));
  return die;
}

function draw(die) {
  const { canvas, view } = die, pen = canvas.getContext("2d");
  const width = canvas.clientWidth, height = canvas.clientHeight, scale = (width * view.zoom) / view.width;
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.fillStyle = "#fff";
  pen.fillRect(0, 0, width, height);

  function eachInView([x, y, wide, high], paint) {
    for (let k = 0; k < x.length; k++) {
      const w = wide[k] * scale, h = high[k] * scale;
      const left = (x[k] - view.left) * scale, top = (view.top - y[k]) * scale - h;
      if (left < width && top < height && left + w > 0 && top + h > 0) paint(left, top, w, h, k);
    }
  }

  if (!hidden.has("cells")) {
    Object.assign(pen, { fillStyle: CELL_FILL, strokeStyle: CELL_EDGE });
    eachInView(die.cells, (left, top, w, h) => {
      pen.fillRect(left, top, w, h);
      if (h >= OUTLINED_PIXELS) pen.strokeRect(left, top, w, h);
    });
  }
  for (const { layer, kind, boxes } of die.wires) {
    if (hidden.has(layer) || hidden.has(kind)) continue;
    Object.assign(pen, { fillStyle: kind === "clock" ? CLOCK_COLOUR : colourOf(die, layer), globalAlpha: OPACITY[kind] });
    eachInView(boxes, (left, top, w, h) => pen.fillRect(left, top, w, h));
  }
  if (!hidden.has("HBTs")) {
    Object.assign(pen, { fillStyle: HBT_COLOUR, globalAlpha: OPACITY.signal });
    eachInView(die.hbts, (left, top, w, h) => pen.fillRect(left, top, w, h));
  }
  if (!hidden.has("cells")) {
    Object.assign(pen, { fillStyle: CLOCK_COLOUR, globalAlpha: 1, font: "10px sans-serif", textAlign: "center" });
    eachInView(die.cells, (left, top, w, h, k) => {
      if (Math.min(w, 2 * h) >= NAMED_PIXELS) pen.fillText(die.masters[k], left + w / 2, top + h / 2 + 3, w - 4);
    });
  }
  canvas.dataset.zoom = view.zoom;
}

function redraw() {
  if (isDue) return;
  isDue = true;
  requestAnimationFrame(() => {
    isDue = false;
    for (const die of dies) {
      const { canvas, view } = die;
      const state = JSON.stringify([view, canvas.clientWidth, devicePixelRatio, [...hidden]]);
      if (state !== die.drawn) draw(die);
      die.drawn = state;
    }
  });
}

// A place on the canvas is given as shares of its width and height, from the upper left corner.
const pointAt = (view, [across, down]) => [
  view.left + (across * view.width) / view.zoom,
  view.top - (down * view.height) / view.zoom,
];

// Show this point of the die at this place, as far as the die's edges allow.
function pin(view, [x, y], [across, down], zoom) {
  const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
  const [x0, y0, x1, y1] = view.outline;
  view.zoom = clamp(zoom, 1, Math.max(view.width / NARROWEST_VIEW, 1));
  const width = view.width / view.zoom, height = view.height / view.zoom;
  view.left = clamp(x - across * width, x0, x1 - width);
  view.top = clamp(y + down * height, y0 + height, y1);
  redraw();
}

function cellAt(die, [px, py]) {
  const [x, y, wide, high] = die.cells;
  const k = x.findIndex((left, k) => left <= px && px < left + wide[k] && y[k] <= py && py < y[k] + high[k]);
  return k < 0 ? "" : `${die.names[k]} (${die.masters[k]})`;
}

function addControls(die, holder) {
  const { canvas, view } = die;
  const placeOf = (event) => [event.offsetX / canvas.clientWidth, event.offsetY / canvas.clientHeight];
  const zoomBy = (factor, place = [0.5, 0.5]) => pin(view, pointAt(view, place), place, view.zoom * factor);
  let held = null;
  canvas.ondblclick = (event) => zoomBy(event.shiftKey ? 1 / ZOOM_STEP : ZOOM_STEP, placeOf(event));
  canvas.onwheel = (event) => {
    if (!event.ctrlKey) return; // the wheel alone scrolls the page
    event.preventDefault();
    zoomBy(ZOOM_STEP ** (-event.deltaY / 200), placeOf(event));
  };
  canvas.onpointerdown = (event) => {
    held = pointAt(view, placeOf(event));
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onlostpointercapture = () => (held = null);
  canvas.onpointermove = (event) => {
    if (held) pin(view, held, placeOf(event), view.zoom);
    else canvas.title = cellAt(die, pointAt(view, placeOf(event)));
  };
  const buttons = make("div", { className: "zoom" });
  for (const [textContent, title, factor] of [["+", "Zoom in", ZOOM_STEP], ["−", "Zoom out", 1 / ZOOM_STEP], ["all", "Whole die", 0]]) {
    buttons.append(make("button", { textContent, title, onclick: () => zoomBy(factor) }));
  }
  holder.append(canvas, buttons);
}

function addCheckboxes(bar) {
  const used = new Set(dies.flatMap((die) => die.wires.map((each) => each.layer)));
  const layers = dies[0].layers.filter((layer) => used.has(layer)).map((layer) => [layer, colourOf(dies[0], layer)]);
  const others = [["cells", CELL_EDGE], ["HBTs", HBT_COLOUR], ["clock", CLOCK_COLOUR], ["signal", ""], ["supply", ""]];
  for (const [name, colour] of [...others, ...layers]) {
    const box = make("input", { type: "checkbox", checked: true });
    box.style.accentColor = colour || "#fff";
    box.onchange = () => {
      if (box.checked) hidden.delete(name);
      else hidden.add(name);
      redraw();
    };
    bar.appendChild(make("label")).append(box, name);
  }
  bar.append(make("p", { textContent: "Double-click, or use Ctrl and the wheel, to zoom. Drag to move. Point at a cell for its name." }));
}

async function start() {
  for (const holder of document.querySelectorAll("[data-drawing]")) {
    const die = await unpack(holder.dataset.drawing), { outline } = die, [x0, y0, x1, y1] = outline;
    if (!views.has(holder.dataset.view)) {
      views.set(holder.dataset.view, { outline, width: x1 - x0, height: y1 - y0, left: x0, top: y1, zoom: 1 });
    }
    dies.push(Object.assign(die, { view: views.get(holder.dataset.view), canvas: make("canvas") }));
    addControls(die, holder);
  }
  if (dies.length) addCheckboxes(document.querySelector(".layers"));
  addEventListener("resize", redraw);
  redraw();
}

// An older browser keeps the fixed pictures.
if ("DecompressionStream" in window) start();
