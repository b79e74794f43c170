// Zoom along frequency, for both charts at once, and the tooltips of their marks.
// The zoom is kept on <main>, outside the view, so that it outlasts each new version of the view.

const main = document.querySelector("main");
const tooltip = document.getElementById("tooltip");
const dragBox = document.getElementById("drag");
const MOST_ZOOM = 500;
const SHORTEST_DRAG = 8; // pixels

// The part of the frequency axis that is shown, as shares of the whole.
let shown = { start: 0, width: 1 };
let drag = null;

function show(start, width) {
  const middle = start + width / 2;
  width = Math.min(1, Math.max(1 / MOST_ZOOM, width));
  shown = { start: Math.min(1 - width, Math.max(0, middle - width / 2)), width };
  main.style.setProperty("--zoom", 1 / shown.width);
  main.style.setProperty("--start", shown.start);
  main.classList.toggle("zoomed", shown.width < 1);
  tooltip.hidden = true;
  decorate(main);
}

const BUTTONS = [
  { text: "+", name: "Zoom in", act: () => show(shown.start + shown.width / 4, shown.width / 2) },
  { text: "−", name: "Zoom out", act: () => show(shown.start - shown.width / 2, shown.width * 2) },
  { text: "←", name: "Lower frequencies", act: () => show(shown.start - shown.width / 2, shown.width) },
  { text: "→", name: "Higher frequencies", act: () => show(shown.start + shown.width / 2, shown.width) },
  { text: "all", name: "Show all frequencies", act: () => show(0, 1) },
];

// The SVG of round ticks from low to high (Hz), as Axis.ticks makes them in charts.py.
function ticks(low, high) {
  // Labels with many digits need more room.
  const leastStep = (high - low) / (shown.width < 1 ? 3.5 : 4.5);
  const decade = 10 ** Math.floor(Math.log10(leastStep));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= leastStep);
  const digits = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  let svg = "";
  for (let count = Math.ceil(low / step - 1e-6); count <= high / step + 1e-6; count++) {
    const x = (100 * (count * step - low)) / (high - low);
    svg += `<text x="${x}%" y="100%" dy="1.4em" text-anchor="middle">${(count * step).toFixed(digits)}</text>`;
    svg += `<line class="grid" x1="${x}%" x2="${x}%" y2="100%"/>`;
  }
  return svg;
}

// Add to a view what only a page with scripts can offer: the buttons, zoomed ticks and prompt tooltips.
function decorate(root) {
  for (const title of root.querySelectorAll("svg title")) {
    title.parentNode.setAttribute("aria-label", title.textContent);
    title.parentNode.setAttribute("data-tooltip", "");
    title.remove();
  }

  const range = root.querySelector(".bwdask").dataset;
  const width = range.freqHigh - range.freqLow;
  if (!(width > 0)) return;
  const low = Number(range.freqLow) + shown.start * width;
  for (const axis of root.querySelectorAll(".x-ticks")) axis.innerHTML = ticks(low, low + shown.width * width);

  const buttons = root.querySelector(".zoom-buttons");
  if (!buttons.children.length) {
    buttons.innerHTML = BUTTONS.map(({ text, name }) => `<button title="${name}" aria-label="${name}">${text}</button>`).join("");
  }
  for (const button of [...buttons.children].slice(1)) button.disabled = shown.width === 1;
}

function showTooltip(event) {
  const mark = event.target.closest("[data-tooltip]");
  tooltip.hidden = !mark;
  if (!mark) return;
  tooltip.textContent = mark.getAttribute("aria-label");
  // Above the pointer, where a finger does not cover it, and within the screen.
  const mostLeft = document.documentElement.clientWidth - tooltip.offsetWidth - 4;
  tooltip.style.left = `${Math.max(4, Math.min(mostLeft, event.clientX - tooltip.offsetWidth / 2))}px`;
  tooltip.style.top = `${Math.max(4, event.clientY - tooltip.offsetHeight - 16)}px`;
}

// The left and right ends (pixels) of the drag so far, within its chart.
function draggedRange(event) {
  const x = Math.min(drag.frame.right, Math.max(drag.frame.left, event.clientX));
  return [Math.min(drag.x, x), Math.max(drag.x, x)];
}

function endDrag() {
  drag = null;
  dragBox.hidden = true;
}

main.addEventListener("click", (event) => BUTTONS.find(({ name }) => name === event.target.title)?.act());
main.addEventListener("dblclick", (event) => {
  if (event.target.closest(".window")) show(0, 1);
});
addEventListener("pointerdown", (event) => {
  showTooltip(event);
  const chart = event.target.closest(".window");
  const canZoom = main.querySelector(".zoom-buttons button");
  if (chart && canZoom && event.button === 0) drag = { x: event.clientX, frame: chart.getBoundingClientRect() };
});
addEventListener("pointermove", (event) => {
  if (!drag) return showTooltip(event);
  const [left, right] = draggedRange(event);
  if (right - left < SHORTEST_DRAG) return;
  tooltip.hidden = true;
  dragBox.hidden = false;
  dragBox.style.cssText = `left: ${left}px; width: ${right - left}px; top: ${drag.frame.top}px; height: ${drag.frame.height}px`;
});
addEventListener("pointerup", (event) => {
  if (!drag) return;
  const [left, right] = draggedRange(event);
  const sharePerPixel = shown.width / drag.frame.width;
  if (right - left >= SHORTEST_DRAG) show(shown.start + (left - drag.frame.left) * sharePerPixel, (right - left) * sharePerPixel);
  endDrag();
});
addEventListener("pointercancel", endDrag);
for (const change of ["scroll", "resize"]) addEventListener(change, () => (tooltip.hidden = true));

decorate(main);
