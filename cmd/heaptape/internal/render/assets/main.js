
// Starts the page. Each process has a view, whose data is unpacked when it is first shown.

const FIGURES = { timeline: drawTimeline, flame: drawFlame, sites: drawSites, sweep: drawSweep, pressure: drawPressure, slabs: drawSlabs };
const packed = JSON.parse(document.getElementById("data").textContent), views = [];
const switcher = document.getElementById("process");

/** @type {(text: string) => Promise<Object>} */
async function unpack(text) {
  const gzipped = new Blob([Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0))]);
  const view = await new Response(gzipped.stream().pipeThrough(new DecompressionStream("gzip"))).json();
  return { ...view, model: new Model(view.stacks), before: view.before && new Model(view.before) };
}

/** @type {() => Promise<void>} */
async function show() {
  const index = switcher?.selectedIndex ?? 0;
  document.body.ariaBusy = true;
  const view = await (views[index] ??= unpack(packed[index]));
  for (const tag of ["nav", "main"]) document.querySelectorAll(tag).forEach((element, i) => (element.hidden = i !== index));
  view.model.listeners = [];
  for (const figure of document.querySelectorAll("main")[index].querySelectorAll("figure")) {
    figure.replaceChildren();
    FIGURES[figure.className](figure, view);
  }
  document.body.ariaBusy = false;
}

let drawnWidth = innerWidth;
addEventListener("resize", () => {
  if (Math.abs(innerWidth - drawnWidth) < drawnWidth / 10) return; // the figures stretch that far
  drawnWidth = innerWidth;
  show();
});
switcher?.addEventListener("change", show);
document.querySelectorAll("table.fixed").forEach(letSort);
show();
