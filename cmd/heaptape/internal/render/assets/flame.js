
// The flame graph. Each frame is a button, and only one is in the tab order at a time.

/** @typedef {{place: Object, old: number, value: number, width: number, children: Map<string, FlameNode>, parent?: FlameNode}} FlameNode */

/**
 * Sums stacks by their functions' names. `before` is the older model of a comparison.
 * @type {(model: Model, before: Model|undefined, how: {measure: string, folded: boolean, inverted: boolean}) => FlameNode}
 */
function flameTree(model, before, { measure, folded, inverted }) {
  const newNode = (place, parent) => ({ place, parent, old: 0, value: 0, width: 0, children: new Map() });
  const root = newNode({ function: "all", short: "all" });
  for (const [source, key] of [[model, "value"], [before, "old"]]) {
    for (const stack of source?.stacks ?? []) {
      const value = source.valueOf(stack, measure);
      if (value <= 0) continue;
      let places = source.placesOf(stack), node = root;
      if (folded) places = places.filter((place) => !place.incidental).filter((place, i, all) => place.function !== all[i - 1]?.function);
      root[key] += value;
      for (const place of inverted ? places : places.reverse()) {
        if (!node.children.has(place.function)) node.children.set(place.function, newNode(place, node));
        node = node.children.get(place.function);
        node[key] += value;
      }
    }
  }
  const nodes = [root];
  for (const node of nodes) for (const child of node.children.values()) nodes.push(child);
  for (const node of nodes.reverse()) {
    node.sorted = [...node.children.values()].sort((a, b) => b.width - a.width);
    const own = (key) => node.sorted.reduce((left, child) => left - child[key], node[key]);
    node.width = node.sorted.reduce((sum, child) => sum + child.width, Math.max(own("value"), own("old")));
  }
  return root;
}

const HUES = [28, 205, 135, 275, 52, 175, 330, 90, 240, 5];
const GROUPS = {
  module: (place) => baseName(place.module),
  language: (place) => place.language,
  "namespace or file": (place) => place.function.match(/^[<&]*(\w+)::/)?.[1] ?? baseName(place.file || place.module),
};

/** @type {(figure: Element, view: {model: Model, before?: Model}) => void} */
function drawFlame(figure, { model, before }) {
  const ROW = 20, NARROWEST = 0.002, NEARLY_ALL = 0.98;
  const controls = add(figure, "div", { class: "controls" });
  const measures = choice(controls, "Show", []);
  const folded = toggle(controls, "Fold plumbing", true), inverted = toggle(controls, "Invert", false);
  const colouring = before ? null : choice(controls, "Colour by", Object.keys(GROUPS));
  const search = add(add(controls, "label", {}, "Search "), "input", { type: "search" });
  const reset = add(controls, "button", {}, "Zoom out");
  const matched = add(controls, "span", { class: "matched", "aria-live": "polite" });
  const line = add(figure, "div", { class: "readout tall" });
  const frames = add(figure, "div", { class: "frames", role: "group", "aria-label": "Flame graph" });
  const legend = add(figure, "div", { class: "keys" });

  let root, zoomed, shown = new Map(), hues = new Map();
  const unfolded = new Set();
  const figureOf = (n) => amount(measures.value, n);
  const matches = (node) => search.value && node !== root && node.place.function.toLowerCase().includes(search.value.toLowerCase());
  const groupOf = (place) => (place.module && GROUPS[colouring.value](place)) || "";
  const modules = model.places.filter((place) => place.module && !place.incidental).map(GROUPS.module).sort();
  const isMostlyOneModule = modules.filter((module) => module === modules[modules.length >> 1]).length > 0.95 * modules.length;
  if (colouring && isMostlyOneModule) colouring.value = "namespace or file";

  function describe(node) {
    if (before) return `${node.place.function}: ${node.value < node.old ? "" : "+"}${figureOf(node.value - node.old)}, from ${figureOf(node.old)} to ${figureOf(node.value)}`;
    const where = fileAndLine(node.place);
    return `${node.place.function}: ${figureOf(node.value)} (${percent(node.value, root.value)})${where && `, in ${where}`}`;
  }

  function colourOf(node) {
    if (before) return `--hue: ${node.value > node.old ? 5 : 210}; --strength: ${Math.round(90 * Math.sqrt(Math.abs(node.value - node.old) / node.width))}%`;
    const group = groupOf(node.place);
    if (group && !hues.has(group)) hues.set(group, HUES[hues.size % HUES.length]);
    return `--hue: ${hues.get(group) ?? 0}; --strength: ${!group ? 0 : node.place.incidental ? 25 : 65}%`;
  }

  // A straight run is frames that each hand nearly everything on to one other. Its first and last stay in sight.
  function runBelow(node) {
    const run = [];
    for (let next = node.sorted[0]; next?.sorted[0]?.width >= NEARLY_ALL * node.width && !matches(next); next = next.sorted[0]) run.push(next);
    return folded.checked && node !== root && !unfolded.has(node) && run.length >= 3 ? run : [];
  }

  function place(node, left, width, row, className = "") {
    const button = add(frames, "button", {
      tabindex: node === zoomed ? 0 : -1, title: describe(node), class: matches(node) ? "match" : className,
      style: `left: ${100 * left}%; width: ${100 * width}%; top: ${ROW * row}px; ${colourOf(node)}`,
    }, width > 0.012 ? node.place.short : "");
    button.onclick = () => zoom(node);
    button.onpointerenter = button.onfocus = () => (line.textContent = `${model.chosen ? `${model.scope()}. ` : ""}${describe(node)}`);
    button.onkeydown = (event) => steer(event, node);
    shown.set(node, button);
    return button;
  }

  function draw() {
    frames.replaceChildren();
    [shown, hues] = [new Map(), new Map()];
    const above = [];
    for (let node = zoomed.parent; node; node = node.parent) above.unshift(node);
    const visible = above.length > 4 ? [root, ...above.slice(-3)] : above;
    visible.forEach((node, row) => place(node, 0, 1, row, "above"));
    let deepest = 0;
    for (const pending = [[zoomed, 0, visible.length]]; pending.length; ) {
      let [node, left, row] = pending.shift();
      const width = node.width / zoomed.width || 1, run = runBelow(node), top = node;
      place(node, left, width, row);
      if (run.length) {
        node = run.at(-1);
        const button = place(node, left, width, ++row, "run");
        button.textContent = width > 0.03 ? `⋯ ${run.length} frames` : "";
        button.title = run.map((one) => one.place.short).join(" › ");
        button.onclick = () => (unfolded.add(top), draw(), shown.get(run[0]).focus());
      }
      deepest = Math.max(deepest, row);
      for (const child of node.sorted) {
        if (child.width / zoomed.width >= NARROWEST) pending.push([child, left, row + 1]);
        left += child.width / zoomed.width;
      }
    }
    frames.style.height = `${ROW * (deepest + 1)}px`;
    shown.get(zoomed).onfocus();
    legend.replaceChildren();
    for (const [group, hue] of [...hues].slice(0, HUES.length)) add(legend, "span", { style: `--hue: ${hue}; --strength: 65%` }, group);

    // A recursive function counts once, at its outermost frame.
    let total = 0;
    for (const pending = [root]; search.value && pending.length; ) {
      const node = pending.pop();
      if (matches(node)) total += node.value;
      else pending.push(...node.sorted);
    }
    matched.textContent = search.value && `Matches: ${figureOf(total)} (${percent(total, root.value)})`;
  }

  function rebuild() {
    root = zoomed = flameTree(model, before, { measure: measures.value, folded: folded.checked, inverted: inverted.checked });
    draw();
  }

  function offerMeasures() {
    const wanted = measures.value, available = model.available().filter((m) => !before || before.measures.includes(m));
    measures.replaceChildren();
    for (const measure of available) add(measures, "option", { value: measure }, MEANINGS[measure]);
    if (available.includes(wanted)) measures.value = wanted;
    rebuild();
  }

  function zoom(node) {
    zoomed = node;
    draw();
    shown.get(zoomed).focus();
  }

  function steer(event, node) {
    const siblings = node.parent?.sorted.filter((other) => shown.has(other)) ?? [];
    const nearest = (from, step) => (!from || shown.has(from) ? from : nearest(step(from), step));
    const next = {
      ArrowUp: nearest(node.parent, (n) => n.parent), ArrowDown: nearest(node.sorted[0], (n) => n.sorted[0]),
      ArrowLeft: siblings[siblings.indexOf(node) - 1], ArrowRight: siblings[siblings.indexOf(node) + 1],
    };
    if (event.key === "Escape") zoom(root);
    if (!(event.key in next)) return;
    event.preventDefault();
    if (!next[event.key]) return;
    shown.get(node).tabIndex = -1;
    shown.get(next[event.key]).tabIndex = 0;
    shown.get(next[event.key]).focus();
  }

  measures.onchange = folded.onchange = inverted.onchange = rebuild;
  search.oninput = draw;
  if (colouring) colouring.onchange = draw;
  reset.onclick = () => zoom(root);
  model.listeners.push(offerMeasures);
  offerMeasures();
}
