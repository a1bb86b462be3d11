
// The table of call sites, each of which opens.

const LIFETIMES = ["< 10 µs", "< 100 µs", "< 1 ms", "< 10 ms", "< 100 ms", "< 1 s", "< 10 s", "< 100 s", "longer"];
const SITE_COLUMNS = { peak_space: "At the peak", inuse_space: "At the end", gain: "Gained", lost_space: "Lost", alloc_space: "Allocated", calls: "Calls" };

/** @type {(parent: Element, title: string, rows: [string, number][]) => void} */
function histogram(parent, title, rows) {
  const box = add(parent, "div"), most = Math.max(...rows.map(([, n]) => n));
  add(box, "h3", {}, title);
  const table = add(box, "table", { class: "bars" });
  for (const [label, n] of rows.filter(([, n]) => n > 0)) {
    const row = add(table, "tr");
    add(row, "td", { class: "number" }, label);
    add(row, "td", { class: "number" }, count(n));
    add(add(row, "td"), "div", { style: `width: ${Math.max(1, (120 * n) / most)}px` });
  }
}

/** @type {(parent: Element, view: Object, site: Object, measure: string) => void} */
function drawSite(parent, { model, listings }, site, measure) {
  const MOST_STACKS = 8;
  add(parent, "p", { class: "name" }, [site.function, site.file && `${site.file}${site.line ? `:${site.line}` : ""}`, site.module].filter(Boolean).join("  ·  "));
  if (site.bytes_per_hour) add(parent, "p", {}, `It keeps growing, by ${bytes(site.bytes_per_hour)} an hour.`);
  if (site.held_by) add(parent, "p", {}, `Held by ${[site.held_by.root, ...site.held_by.through].join(" › ")}.`);
  const listing = listings[model.sites.indexOf(site)];
  if (listing) {
    const source = add(parent, "pre", { class: "source" });
    listing.lines.forEach((text, i) => add(source, listing.first + i === site.line ? "mark" : "span", {}, `${String(listing.first + i).padStart(5)}  ${text}\n`));
  }
  const values = model.seriesOf(site.stacks);
  if (values.some(Boolean)) {
    stackedChart(add(parent, "div"), {
      label: "This site's live bytes over time", layers: [{ colour: "blue", values }], height: 80, timeOf: (span) => model.timeOf(span),
      describe: (span, line) => (line.textContent = `Live at ${time(model.timeOf(span + 1))}: ${bytes(values[span])}`),
    });
  }
  const panels = add(parent, "div", { class: "panels" });
  const stillLive = site.stacks.reduce((sum, stack) => sum + stack.values[model.measures.indexOf("inuse_objects")], 0);
  histogram(panels, "Sizes, over the whole run", Object.entries(site.sizes).map(([log, n]) => [`≤ ${bytes(2 ** log)}`, n]));
  histogram(panels, "Lifetimes", [...site.lifetimes.map((n, i) => [LIFETIMES[i], n]), ["not freed", stillLive]]);

  const stacks = site.stacks.map((stack) => [stack, model.valueOf(stack, measure)]).sort((a, b) => b[1] - a[1]);
  add(parent, "h3", {}, `Stacks (${stacks.length > MOST_STACKS ? `${MOST_STACKS} of ` : ""}${count(stacks.length)}), by ${MEANINGS[measure].toLowerCase()}`);
  stacks.slice(0, MOST_STACKS).forEach(([stack, value], i) => {
    const places = model.placesOf(stack), details = add(parent, "details", i ? {} : { open: "" });
    add(details, "summary", {}, `${amount(measure, value)}  ${places.filter((p) => !p.incidental).slice(0, 4).map((p) => p.short).join(" ‹ ")}`);
    const list = add(details, "ol");
    for (const place of places) add(add(list, "li", { class: place.incidental ? "faint" : "", title: place.function }, `${place.short} `), "small", {}, fileAndLine(place));
  });
}

/** @type {(figure: Element, view: Object) => void} */
function drawSites(figure, view) {
  const { model } = view, PAGE = 15, opened = new Set();
  const controls = add(figure, "div", { class: "controls" });
  const filter = add(add(controls, "label", {}, "Filter "), "input", { type: "search" });
  const scope = add(controls, "span", { class: "scope" });
  const table = add(figure, "table", { class: "explored" }), more = add(figure, "button", {}, "Show more");
  let order = "peak_space", direction = 1, listed = PAGE;

  function draw(focusOn) {
    const columns = Object.keys(SITE_COLUMNS).filter((measure) => model.available().includes(measure));
    if (order !== "name" && !columns.includes(order)) order = columns[0];
    const wanted = (site) => `${site.function} ${site.file} ${site.module}`.toLowerCase().includes(filter.value.toLowerCase());
    const rows = model.sites.filter(wanted).map((site) => ({ site, ...Object.fromEntries(columns.map((m) => [m, model.sumOf(site.stacks, m)])) }))
      .filter((row) => columns.some((measure) => row[measure]));
    rows.sort((a, b) => direction * (order === "name" ? a.site.short.localeCompare(b.site.short) : b[order] - a[order]));
    listed = Math.max(listed, rows.findIndex((row) => row.site === focusOn) + 1);
    scope.textContent = `${model.scope()}: ${count(rows.length)} sites`;
    more.hidden = rows.length <= listed;

    table.replaceChildren();
    const header = add(table, "tr"), buttons = new Map();
    for (const key of ["name", ...columns]) {
      const sort = key !== order ? "none" : (direction > 0) === (key === "name") ? "ascending" : "descending";
      const cell = add(header, "th", { scope: "col", class: key === "name" ? "" : "number", "aria-sort": sort });
      buttons.set(key, add(cell, "button", {}, SITE_COLUMNS[key] ?? "Call site"));
      buttons.get(key).onclick = () => {
        [order, direction] = [key, key === order ? -direction : 1];
        draw(key);
      };
    }
    const most = Math.max(1, ...rows.map((row) => Math.abs(row[order] ?? 0)));
    for (const { site, ...figures } of rows.slice(0, listed)) {
      const row = add(table, "tr"), name = add(row, "td");
      buttons.set(site, add(name, "button", { "aria-expanded": opened.has(site), title: site.function }, site.short));
      add(name, "small", {}, site.under ? ` under ${site.under}` : ` ${fileAndLine(site)}`);
      if (site.bytes_per_hour) add(name, "em", {}, "grows");
      for (const measure of columns) {
        add(row, "td", { class: "number", style: measure === order ? `--share: ${(100 * Math.abs(figures[measure])) / most}%` : "" }, amount(measure, figures[measure]));
      }
      buttons.get(site).onclick = () => {
        if (!opened.delete(site)) opened.add(site);
        draw(site);
      };
      if (opened.has(site)) {
        const panel = add(add(add(table, "tr"), "td", { colspan: columns.length + 1 }), "div", { class: "site", style: `width: ${figure.clientWidth - 30}px` });
        drawSite(panel, view, site, order === "name" ? columns[0] : order);
      }
    }
    buttons.get(focusOn)?.focus();
  }

  filter.oninput = () => draw();
  more.onclick = () => {
    listed *= 3;
    draw();
  };
  model.openSite = (site) => {
    filter.value = "";
    opened.add(site);
    draw(site);
  };
  model.listeners.push(draw);
  draw();
}
