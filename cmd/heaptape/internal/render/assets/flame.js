
// The flame graph. Each frame is a button, and only one is in the tab order at a time.

/** @type {(figure: Element) => void} */
function drawFlame(figure) {
  const ROW = 20, NARROWEST = 0.001;
  const nodes = data.flame.nodes.map(([, name, ...values]) => ({ name: data.flame.names[name], values, children: [], depth: 0 }));
  nodes.forEach((node, i) => {
    if (i === 0) return;
    node.parent = nodes[data.flame.nodes[i][0]];
    node.depth = node.parent.depth + 1;
    node.parent.children.push(node);
  });
  const root = nodes[0];

  const controls = add(figure, "div", { class: "controls" });
  const types = add(add(controls, "label", {}, "Sample type "), "select");
  const meanings = {
    peak_space: "bytes live at the peak", inuse_space: "bytes live at the end", inuse_objects: "blocks live at the end",
    alloc_space: "bytes allocated", alloc_objects: "allocations", waste_space: "bytes lost to rounding",
    realloc_copied: "bytes copied by realloc", grower_hits: "moves saved by the grower rule",
  };
  for (const type of data.flame.types) add(types, "option", { value: type }, `${type}: ${meanings[type]}`);
  types.value = "peak_space";
  const search = add(add(controls, "label", {}, "Search "), "input", { type: "search" });
  const reset = add(controls, "button", {}, "Zoom out");
  const matched = add(controls, "span", { id: "matched", "aria-live": "polite" });
  const line = add(figure, "div", { class: "readout" });
  const frames = add(figure, "div", { class: "frames", role: "group", "aria-label": "Flame graph" });

  let zoomed = root, shown = new Map();
  const value = (node) => node.values[types.selectedIndex];
  const amount = (n) => `${data.flame.units[types.selectedIndex] === "bytes" ? bytes(n) : count(n)} (${percent(n, value(root))})`;
  const describe = (node) => `${node.name}: ${amount(value(node))}`;
  const matches = (node) => search.value && node !== root && node.name.toLowerCase().includes(search.value.toLowerCase());
  const hue = (name) => 10 + ([...name].reduce((sum, letter) => (sum * 31 + letter.charCodeAt(0)) % 997, 0) % 42);

  function place(node, left, width, above) {
    const button = add(frames, "button", {
      tabindex: node === zoomed ? 0 : -1, title: describe(node), class: matches(node) ? "match" : above ? "above" : "",
      style: `left: ${100 * left}%; width: ${100 * width}%; top: ${ROW * node.depth}px; --hue: ${hue(node.name)}`,
    }, width > 0.015 ? node.name : "");
    button.onclick = () => zoom(node);
    button.onpointerenter = button.onfocus = () => (line.textContent = describe(node));
    button.onkeydown = (event) => steer(event, node);
    shown.set(node, button);
  }

  function draw() {
    frames.replaceChildren();
    shown = new Map();
    if (!value(zoomed)) zoomed = root;
    for (let node = zoomed.parent; node; node = node.parent) place(node, 0, 1, true);
    let deepest = 0;
    for (const pending = [[zoomed, 0]]; pending.length; ) {
      let [node, left] = pending.pop();
      place(node, left, value(node) / value(zoomed) || 1, false);
      deepest = Math.max(deepest, node.depth);
      for (const child of node.children.sort((a, b) => value(b) - value(a))) {
        if (value(child) / value(zoomed) >= NARROWEST) pending.push([child, left]);
        left += value(child) / value(zoomed);
      }
    }
    frames.style.height = `${ROW * (deepest + 1)}px`;
    line.textContent = describe(zoomed);

    // A recursive function counts once, at its outermost frame.
    let total = 0;
    for (const pending = [root]; search.value && pending.length; ) {
      const node = pending.pop();
      if (matches(node)) total += value(node);
      else pending.push(...node.children);
    }
    matched.textContent = search.value && `Matches: ${amount(total)}`;
  }

  function zoom(node) {
    zoomed = node;
    draw();
    shown.get(zoomed).focus();
  }

  function steer(event, node) {
    const siblings = node.parent?.children.filter((other) => shown.has(other)) ?? [];
    const next = {
      ArrowUp: node.parent, ArrowDown: node.children.find((child) => shown.has(child)),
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

  types.onchange = search.oninput = draw;
  reset.onclick = () => zoom(root);
  draw();
}

if (document.getElementById("flame")) drawFlame(document.getElementById("flame"));
