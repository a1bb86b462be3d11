
// Memory over time, stacked by call site or by the parts of RSS. Choosing a span narrows the model to it.

const PALETTE = ["blue", "orange", "green", "purple", "teal", "red", "olive", "pink"];
const RSS_PARTS = [
  ["heap_live_bytes", "Live", "blue"], ["heap_pinned_bytes", "Pinned", "red"], ["heap_free_bytes", "Free", "orange"],
  ["mapped_bytes", "Mapped", "purple"], ["stack_bytes", "Stacks", "teal"], ["file_bytes", "Files", "green"], ["other_bytes", "Other", "grey"],
];

/** @typedef {{name: string, colour: string, values: number[], site?: Object}} Layer */

/** @type {(model: Model) => Layer[]} */
function siteLayers(model) {
  const all = model.sites.map((site) => ({ name: site.short, site, values: model.seriesOf(site.stacks) }));
  for (const layer of all) layer.highest = Math.max(...layer.values);
  const fastest = Math.max(1, ...model.sites.map((site) => site.bytes_per_hour)), leads = (layer) => layer.site.bytes_per_hour === fastest;
  const layers = all.filter((layer) => layer.highest > 0).sort((a, b) => leads(b) - leads(a) || b.highest - a.highest).slice(0, PALETTE.length);
  // The steadiest go at the bottom, where they do not hide the others' shapes.
  const unrest = ({ values }) => values.reduce((sum, value, i) => sum + Math.abs(value - (values[i - 1] ?? value)), 0) / Math.max(...values);
  layers.forEach((layer, i) => (layer.colour = PALETTE[i]));
  layers.sort((a, b) => unrest(a) - unrest(b));
  const rest = model.live.map((total, i) => layers.reduce((left, layer) => left - layer.values[i], total));
  return rest.some(Boolean) ? [...layers, { name: "Other sites", colour: "grey", values: rest }] : layers;
}

/**
 * Gives each column its highest measurement, or else the latest before it.
 * @type {(moments: Object[], key: string, columns: number, timeOf: (column: number) => number) => Object[]}
 */
function resample(moments, key, columns, timeOf) {
  let next = 0;
  return Array.from({ length: columns }, (_, column) => {
    let best = null;
    for (; next < moments.length && (moments[next].time_us < timeOf(column + 1) || column === columns - 1); next++) {
      if (!best || moments[next][key] > best[key]) best = moments[next];
    }
    return best ?? moments[next - 1] ?? {};
  });
}

/**
 * Draws layers one on another, and lines over them.
 * @param {Element} figure
 * @param {{label: string, layers: Layer[], lines?: Layer[], height: number, timeOf: (column: number) => number,
 *   describe: (column: number, line: Element) => void}} chart
 */
function stackedChart(figure, { label, layers, lines = [], height, timeOf, describe }) {
  const columns = layers[0].values.length, totals = layers[0].values.map((_, i) => layers.reduce((sum, layer) => sum + layer.values[i], 0));
  const highest = Math.max(1, ...totals, ...lines.flatMap((line) => line.values));
  const step = Math.max(1, 2 ** Math.ceil(Math.log2((highest * 28) / height))), top = Math.ceil(highest / step) * step;
  const grid = picture(figure, {
    label, columns, rows: 1, rowHeight: height, narrowest: 280, start: [totals.indexOf(Math.max(...totals)), 0], describe: (column, _, line) => describe(column, line),
  });
  const { svg, x, y } = grid;
  for (let value = 0; value <= top; value += step) {
    add(svg, "line", { x1: x(0), x2: x(columns), y1: y(1 - value / top), y2: y(1 - value / top), stroke: "var(--rule)" });
    add(svg, "text", { x: x(0) - 8, y: y(1 - value / top) + 4, "text-anchor": "end" }, bytes(value));
  }
  const length = timeOf(columns) - timeOf(0), roughly = (length * 90) / (x(columns) - x(0)), decade = 10 ** Math.floor(Math.log10(roughly));
  const tick = [1, 2, 5, 10].map((n) => n * decade).find((n) => n >= roughly);
  for (let t = Math.ceil(timeOf(0) / tick) * tick; t <= timeOf(columns); t += tick) {
    add(svg, "text", { x: x(((t - timeOf(0)) / length) * columns), y: y(1) + 18, "text-anchor": "middle" }, time(t));
  }
  const edge = (values) => values.flatMap((value, i) => [`${x(i)},${y(1 - value / top)}`, `${x(i + 1)},${y(1 - value / top)}`]);
  let below = totals.map(() => 0);
  for (const { values, colour } of layers) {
    const above = below.map((sum, i) => sum + values[i]);
    add(svg, "polygon", { points: [...edge(above), ...edge(below).reverse()].join(" "), fill: `var(--${colour})`, "fill-opacity": 0.8 });
    below = above;
  }
  for (const { values, colour } of lines) add(svg, "polyline", { points: edge(values).join(" "), fill: "none", stroke: `var(--${colour})`, "stroke-dasharray": "3 2" });
  grid.raise();
  return grid;
}

/** Lets a drag, or Space at each end, choose some of a chart's columns. @type {(grid: Object, model: Model) => () => void} */
function letChoose({ svg, x, y, at, raise }, model) {
  const veils = [0, 1].map(() => add(svg, "rect", { class: "veil", y: y(0), height: y(1) - y(0) }));
  raise();
  let anchor = null;
  const span = () => [Math.min(anchor, at()), Math.max(anchor, at())];
  const show = () => {
    const [first, last] = (anchor === null ? model.chosen : span()) ?? [0, model.spans - 1];
    [[0, first], [last + 1, model.spans]].forEach(([from, to], i) => {
      veils[i].setAttribute("x", x(from));
      veils[i].setAttribute("width", x(to) - x(from));
    });
  };
  const finish = (chosen) => {
    anchor = null;
    model.choose(chosen);
  };
  svg.addEventListener("pointerdown", (event) => {
    svg.setPointerCapture(event.pointerId);
    anchor = at();
  });
  svg.addEventListener("pointermove", show);
  svg.addEventListener("pointerup", () => anchor !== null && finish(anchor === at() ? null : span()));
  svg.addEventListener("keydown", (event) => {
    if (event.key === "Escape") finish(null);
    if (event.key === " ") {
      event.preventDefault();
      if (anchor === null) anchor = at();
      else finish(span());
    }
    show();
  });
  show();
  return show;
}

/** @type {(figure: Element, view: Object) => void} */
function drawTimeline(figure, { model, timeline, rss }) {
  // A sum of processes has no spans, and so no sites.
  const columns = model.spans || 120, start = timeline[0]?.time_us ?? 0, end = Math.max(timeline.at(-1)?.time_us ?? 0, rss?.end.time_us ?? 0) + 1;
  const timeOf = (column) => (model.spans ? model.timeOf(column) : start + (column * (end - start)) / columns);
  const heap = resample(timeline, "heap_bytes", columns, timeOf).map((m) => m.heap_bytes ?? 0);
  const kinds = {};
  if (model.live.some(Boolean)) kinds["By call site"] = { layers: siteLayers(model), lines: [{ name: "Highest in the span", colour: "text", values: heap }] };
  else if (model.stacks.length) kinds["The heap"] = { layers: [{ name: "Heap", colour: "blue", values: heap }] };
  if (rss?.timeline.length) {
    const moments = resample(rss.timeline, "total_bytes", columns, timeOf);
    kinds["By the parts of RSS"] = { layers: RSS_PARTS.map(([key, name, colour]) => ({ name, colour, values: moments.map((m) => m[key] ?? 0) })) };
  }
  if (!Object.keys(kinds).length) return;

  const controls = add(figure, "div", { class: "controls" });
  const kind = choice(controls, "Stack", Object.keys(kinds));
  const scope = add(controls, "span", { class: "scope", "aria-live": "polite" }), whole = add(controls, "button", {}, "Show the whole run");
  const chart = add(figure, "div"), legend = add(figure, "div", { class: "legend" });
  let showChoice = () => {};
  function draw() {
    const { layers, lines = [] } = kinds[kind.value];
    chart.replaceChildren();
    legend.replaceChildren();
    const entries = [...lines, ...layers.toReversed()].map((layer) => {
      const entry = add(legend, layer.site ? "button" : "span", { title: layer.site?.function ?? layer.name });
      add(entry, "i", { style: `color: var(--${layer.colour})` }, lines.includes(layer) ? "┅" : "■");
      add(entry, "span", {}, layer.name);
      if (layer.site) entry.onclick = () => model.openSite(layer.site);
      return [layer, add(entry, "b")];
    });
    const grid = stackedChart(chart, {
      label: "Memory over time", layers, lines, height: 200, timeOf,
      describe(column, line) {
        line.textContent = `At ${time(timeOf(column + 1))}: ${bytes(layers.reduce((sum, layer) => sum + layer.values[column], 0))}`;
        for (const [layer, value] of entries) value.textContent = bytes(layer.values[column]);
      },
    });
    if (model.spans) showChoice = letChoose(grid, model);
  }
  const update = () => {
    scope.textContent = model.spans ? model.scope() : "Choose one process, in a trace with times, to narrow to a span";
    whole.hidden = !model.chosen;
    showChoice();
  };
  kind.onchange = draw;
  whole.onclick = () => model.choose(null);
  model.listeners.push(update);
  draw();
  update();
}
