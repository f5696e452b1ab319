const sections = [...document.querySelectorAll("section")];
const filter = document.getElementById("filter");
const nameOf = (section) => section.querySelector("h2").textContent;

document.querySelectorAll(".comparison").forEach((comparison, index) => {
  comparison.addEventListener("toggle", () => drawCharts(comparison, index), { once: true });
});

for (const details of document.querySelectorAll(".shares, .ages")) {
  const chart = details.matches(".shares") ? drawShares : drawAges;
  const draw = () => details.open && !details.querySelector("figure") && chart(details);
  details.addEventListener("toggle", draw);
  // One that starts open waits until the page has been painted.
  requestAnimationFrame(() => setTimeout(draw));
}

function applyFilter() {
  const [words, verdict] = [filter.words.value.toLowerCase(), filter.verdict.value];
  for (const section of sections) {
    const named = nameOf(section).toLowerCase().includes(words);
    section.hidden = !named || (verdict !== "" && !section.dataset.verdict.split(" ").includes(verdict));
  }
  const shown = sections.filter((section) => !section.hidden).length;
  filter.querySelector("output").value = shown < sections.length ? `${shown} of ${sections.length}` : "";
}
filter?.addEventListener("input", applyFilter);
filter?.addEventListener("submit", (event) => event.preventDefault());

// Places change as verdicts do, so what is open is remembered by name.
function keyOf(details) {
  const names = [...details.firstElementChild.querySelectorAll("bdi")].map((name) => name.textContent);
  return JSON.stringify([nameOf(details.closest("section")), details.className, ...names]);
}

function reload() {
  const open = [...document.querySelectorAll("details[open]")].map(keyOf);
  history.replaceState({ open, words: filter?.words.value, verdict: filter?.verdict.value, scrollY }, "");
  history.scrollRestoration = "manual";
  location.reload();
}

function restore({ open, words = "", verdict = "", scrollY }) {
  const keys = new Set(open);
  for (const details of document.querySelectorAll("details")) details.open = keys.has(keyOf(details));
  if (filter) {
    filter.words.value = words;
    filter.verdict.value = verdict;
    applyFilter();
  }
  // After the charts of what was opened have taken their room.
  setTimeout(() => scrollTo(0, scrollY));
  history.replaceState(null, "");
}

if (history.state) restore(history.state);
if (data.reload) {
  let timer;
  const postpone = () => {
    clearTimeout(timer);
    timer = setTimeout(reload, data.reload * 1000);
  };
  for (const type of ["pointerdown", "keydown", "wheel"]) addEventListener(type, postpone, { passive: true });
  postpone();
}
