
// Sorting for the tables that come with the page.

/** Reads a cell such as "1.5 MiB", "-2,000" or "40 ms". @type {(text: string) => number} */
function numberIn(text) {
  const [, digits = "0", unit] = text.replaceAll(",", "").match(/(-?[\d.]+) ?([KMGTP]iB|ms|s\b)?/) ?? [];
  return Number(digits) * ({ ms: 1e3, s: 1e6 }[unit] ?? 1024 ** (unit ? "KMGTP".indexOf(unit[0]) + 1 : 0));
}

/** @type {(table: HTMLTableElement) => void} */
function letSort(table) {
  const [header, ...rows] = table.rows, groups = [];
  if (!header.cells[0].textContent) return; // its rows are labelled, and have an order of their own
  for (const row of rows) { // one with no first cell goes on from the row before
    if (row.cells[0].textContent || !groups.length) groups.push([]);
    groups.at(-1).push(row);
  }
  [...header.cells].forEach((cell, column) => {
    const button = add(cell, "button", {}, cell.textContent), isNumber = cell.classList.contains("number");
    cell.replaceChildren(button);
    button.onclick = () => {
      const usual = isNumber ? "descending" : "ascending", sort = cell.ariaSort === usual ? (isNumber ? "ascending" : "descending") : usual;
      const text = (group) => group[0].cells[column].textContent;
      groups.sort((a, b) => (sort === "ascending" ? 1 : -1) * (isNumber ? numberIn(text(a)) - numberIn(text(b)) : text(a).localeCompare(text(b))));
      for (const other of header.cells) other.ariaSort = other === cell ? sort : "none";
      header.after(...groups.flat());
    };
  });
}
