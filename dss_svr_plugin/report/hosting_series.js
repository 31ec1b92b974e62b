// Shows the chosen bus in the heat maps and the curves of lost energy. `data` holds every bus of each study.
const chooser = document.getElementById("series-bus"), words = document.getElementById("series-words");
const studies = data.studies.map(study => ({...study, buses: new Map(study.buses)}));
const names = new Set(studies.flatMap(study => [...study.buses.keys()]));
for (const name of names) chooser.add(new Option(name, name));

function show() {
  const chosen = studies.map(study => study.buses.get(chooser.value));
  const sizes = chosen.flatMap(bus => bus?.kw.flat() ?? []).filter(kw => kw !== null);
  const scale = {zmin: Math.min(...sizes), zmax: Math.max(...sizes), zauto: false};  // one for all studies
  chosen.forEach((bus, k) => {
    Plotly.restyle(studies[k].plot, {y: [bus?.months ?? []], z: [bus?.kw ?? []], ...scale});
    const lost = bus?.lost ?? [], x = lost.map((_, n) => bus.largest * n / (lost.length - 1));
    const text = x.map(kw => bus.firm ? `, ${(kw / bus.firm).toFixed(1)} times the firm size,` : "");
    Plotly.restyle(data.curves, {x: [x], y: [lost], text: [text], "marker.opacity": bus?.firm ? 1 : 0}, k);
  });
  const labels = studies.map(study => study.label && `${study.label}: `);
  words.textContent = chosen.map((bus, k) => bus ? labels[k] + bus.words : "").join(" ");
}

document.addEventListener("drawn", () => { chooser.onchange = show; show(); });
