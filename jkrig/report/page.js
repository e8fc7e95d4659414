"use strict";
// Users' text is only ever copied as text, from the tables that the page already holds.

function makeSortable(table) {
  const body = table.tBodies[0];
  const heads = [...table.tHead.rows[0].cells];
  heads.forEach((head, column) => {
    const button = document.createElement("button");
    button.append(...head.childNodes);
    head.append(button);
    button.addEventListener("click", () => {
      const sign = head.ariaSort === "ascending" ? -1 : 1;
      const compare = head.classList.contains("number")
        ? (a, b) => parseFloat(a) - parseFloat(b)
        : new Intl.Collator(undefined, { numeric: true }).compare;
      const rows = [...body.rows].map((row) => [row.cells[column].textContent, row]);
      // Empty cells go last in either direction.
      rows.sort(([a], [b]) => (a && b ? sign * compare(a, b) : !a - !b));
      body.replaceChildren();
      rows.forEach(([, row]) => body.append(row));
      heads.forEach((other) => (other.ariaSort = null));
      head.ariaSort = sign > 0 ? "ascending" : "descending";
    });
  });
}

function makeExplorable(explorer, table) {
  const names = [...table.tHead.rows[0].cells].map((head) => head.textContent);
  const rows = [...table.tBodies[0].rows];
  const fronts = [...explorer.querySelectorAll(".front")].map((panel) => ({
    panel,
    mark: panel.querySelector(".mark"),
    points: JSON.parse(panel.dataset.points),
  }));
  const element = (tag, textContent) => Object.assign(document.createElement(tag), { textContent });
  let chosen = 0;

  function choose(index) {
    rows[chosen].classList.remove("chosen");
    chosen = Math.min(Math.max(index, 0), rows.length - 1);
    rows[chosen].classList.add("chosen");
    for (const { mark, points } of fronts) {
      [mark.style.left, mark.style.top] = points[chosen].map((share) => `${share}%`);
      mark.hidden = false;
    }
    const cells = [...rows[chosen].cells];
    const entries = cells.flatMap((cell, i) => [element("dt", names[i]), element("dd", cell.textContent)]);
    explorer.querySelector("#chosen").replaceChildren(...entries);
  }

  for (const { panel, points } of fronts) {
    const point = (event) => {
      const { left, top, width, height } = panel.getBoundingClientRect();
      const gaps = points.map(([x, y]) =>
        Math.hypot(left + (width * x) / 100 - event.clientX, top + (height * y) / 100 - event.clientY),
      );
      choose(gaps.indexOf(Math.min(...gaps)));
    };
    panel.addEventListener("pointermove", point);
    panel.addEventListener("pointerdown", point);
    panel.addEventListener("keydown", (event) => {
      const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      if (step) choose(chosen + step);
    });
  }
  rows.forEach((row, index) => row.addEventListener("pointerenter", () => choose(index)));
  choose(Number(explorer.dataset.knee));
}

const explorer = document.getElementById("explorer");
if (explorer) makeExplorable(explorer, document.getElementById("designs"));
document.querySelectorAll("table.sortable").forEach(makeSortable);
