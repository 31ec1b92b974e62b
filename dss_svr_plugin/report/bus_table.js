// Fills #buses from `data`. Only the first rows are drawn, so that thousands of buses sort at once.
const {header, rows, numeric} = data, place = document.getElementById("buses");
const [filter, count, more, table] = ["input", "span", "button", "table"].map(tag => place.querySelector(tag));
const PAGE = 100, collator = new Intl.Collator("en", {numeric: true});
const format = new Intl.NumberFormat("en", {maximumSignificantDigits: 4});
const words = new Map(rows.map(row => [row, row.filter(cell => typeof cell === "string").join(" ").toLowerCase()]));
let sorted = -1, rising = true, most = PAGE;

const heads = header.map((name, column) => {
  const head = document.createElement("th");
  Object.assign(head, {textContent: name, tabIndex: 0, title: "Sort", onclick: () => sort(column)});
  head.onkeydown = event => event.key === "Enter" && sort(column);
  head.style.cursor = "pointer";
  return head;
});
table.createTHead().insertRow().append(...heads);
const body = table.createTBody();

function sort(column) {
  rising = column !== sorted || !rising;
  sorted = column;
  const compare = numeric[column] ? (a, b) => a - b : collator.compare;
  rows.sort(({[column]: a}, {[column]: b}) =>
    a === null || b === null ? (a === null) - (b === null) : compare(a, b) * (rising ? 1 : -1));
  heads.forEach((head, k) => {
    head.ariaSort = k !== column ? "none" : rising ? "ascending" : "descending";
    head.textContent = header[k] + (k !== column ? "" : rising ? " ▲" : " ▼");
  });
  draw();
}

function draw() {
  const wanted = filter.value.trim().toLowerCase(), kept = rows.filter(row => words.get(row).includes(wanted));
  body.replaceChildren();
  for (const row of kept.slice(0, most)) {
    const line = body.insertRow();
    for (const cell of row) line.insertCell().textContent = typeof cell === "number" ? format.format(cell) : cell;
  }
  count.textContent = `${body.rows.length.toLocaleString("en")} of ${kept.length.toLocaleString("en")} buses`;
  more.hidden = kept.length <= most;
}

filter.oninput = draw;
more.onclick = () => { most *= 5; draw(); };
draw();
