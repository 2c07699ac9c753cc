// Evaluates to what is wrong with the page's layout as it stands, a line for each flaw.
/* global document, NodeFilter, innerHeight */
(() => {
  const flaws = [];
  const all = (selector) => [...document.querySelectorAll(selector)];
  const meet = (a, b, slack) =>
    Math.min(a.right, b.right) - Math.max(a.left, b.left) > slack && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > slack;
  // What has scrolled out of one pane is not drawn over the next.
  const pane = (element) => element.closest(".scroll");

  // Every line of text as it is drawn. A summary in the list is meant to end in an ellipsis.
  const lines = [];
  for (const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT); walker.nextNode();) {
    const { parentElement: element, data } = walker.currentNode;
    if (!data.trim() || element.matches(".summary")) continue;
    const range = document.createRange();
    range.selectNode(walker.currentNode);
    for (const rect of range.getClientRects()) lines.push({ element, rect, text: data.slice(0, 60) });
  }

  const arrows = all(".arrow, .turn, .back, .chart svg").map((element) => ({ element, rect: element.getBoundingClientRect() }));
  lines.forEach(({ element, rect, text }, i) => {
    for (const arrow of arrows) {
      if (pane(arrow.element) === pane(element) && meet(rect, arrow.rect, 0.5)) flaws.push(`an arrow or a plot crosses "${text}"`);
    }
    for (const other of lines.slice(i + 1)) {
      if (pane(other.element) === pane(element) && meet(rect, other.rect, 2)) flaws.push(`"${text}" overlaps "${other.text}"`);
    }
    const holder = element.closest("#txns span, .box, .label, td, th, .scroll, section, header, main").getBoundingClientRect();
    if (rect.left < holder.left - 1 || rect.right > holder.right + 1) flaws.push(`"${text}" is cut off, or leaves its place`);
  });

  for (const element of all("html, section, td, .scroll")) {
    // A transaction on many branches is meant to scroll.
    const crowded = element.matches("#chosen .scroll") && element.querySelectorAll(".life").length > 6;
    if (!crowded && element.scrollWidth > element.clientWidth + 1) flaws.push(`${element.id || element.className || element.tagName} overflows sideways`);
  }

  // No panel may end long before the ones beside it, or be stretched far beyond what it holds.
  const work = document.getElementById("work").getBoundingClientRect();
  const panels = all("#work > section").map((element) => element.getBoundingClientRect());
  const covered = panels.reduce((area, rect) => area + rect.width * rect.height, 0) / (work.width * work.height);
  if (covered < 0.9) flaws.push(`panels cover ${Math.round(100 * covered)}% of their area`);
  const beside = document.getElementById("chosen").getBoundingClientRect().width < work.width;
  if (beside && work.height > 0.75 * innerHeight) flaws.push("a list has stretched the panels");
  return flaws;
})();
