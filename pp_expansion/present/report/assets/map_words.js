// What the map says in words. Text enters the page only as text nodes, so a name can never be markup.

const NOUNS = {
  line: "Line", trafo: "Transformer", trafo3w: "Three-winding transformer",
  switch: "Bus switch", impedance: "Impedance", ext_grid: "Infeed", gen: "Slack gen",
};

function element(name, text, className = "") {
  return Object.assign(document.createElement(name), { textContent: text, className });
}

function counted(count, singular, plural) {
  return `${count.toLocaleString("en")} ${count === 1 ? singular : plural}`;
}

function titled(noun, { index, name }) {
  return `${noun} ${index}` + (name && name !== String(index) ? ` (${name})` : "");
}

/** The title and the lines of text that describe a bus. */
function busLines(scene, bus) {
  const voltage = scene.voltage(bus);
  const band = makeLooks(scene.model)[BAND_LOOKS[scene.band(bus)]].label;
  return [titled("Bus", bus), `${bus.kv} kV`, voltage === null ? band : `${voltage.toFixed(3)} pu: ${band}`];
}

/** The title and the lines of text that describe a branch or an infeed. */
function branchLines(scene, branch) {
  const loading = scene.loading(branch);
  const isOpen = scene.state(branch) === OPEN;
  return [
    titled(NOUNS[branch.table], branch),
    branch.type,
    branch.job && `${branch.job.name}, built in ${branch.job.year}`,
    loading !== null && `${loading.toFixed(1)} % of its limit`,
    isOpen && "Open or out of service",
    scene.isSwitched(branch) && `${isOpen ? "Closed" : "Open"} today`,
  ].filter(Boolean);
}

function paragraphs([title, ...lines]) {
  return [element("h3", title), ...lines.map((line) => element("p", line))];
}

function jobCard(job) {
  const facts = { Year: job.year, Place: job.place, What: job.what, Length: job.length, Price: job.price };
  const list = element("dl", "");
  for (const [name, value] of Object.entries(facts)) {
    if (value) list.append(element("dt", name), element("dd", value));
  }
  return [element("h3", job.name), list, ...job.reasons.map((reason) => element("p", reason, "reason"))];
}

/** The sentence above the map: the year, the jobs built, the extremes, and what breaks a limit. */
function statusLine(scene) {
  const when = `${scene.year}, ${scene.isPlanned ? "with the plan" : "with nothing built"}`;
  const standIn = scene.solvedAs === scene.year ? "" : ` The figures are those of ${scene.solvedAs}.`;
  const built = scene.jobs.filter((job) => scene.isBuilt(job)).length;
  const parts = scene.jobs.length ? [`${built} of ${counted(scene.jobs.length, "job", "jobs")} built`] : [];
  if (!scene.figures) {
    return `${when}: ${[...parts, "the power flow has no solution, so there are no figures"].join("; ")}.`;
  }
  const loadings = scene.branches.map((branch) => scene.loading(branch)).filter((percent) => percent !== null);
  const highest = loadings.reduce((most, percent) => Math.max(most, percent), 0);
  const range = scene.figures.voltageRange.map((pu) => pu.toFixed(3)).join(" to ");
  if (loadings.length) parts.push(`loading up to ${highest.toFixed(1)} % of the limit`);
  if (range) parts.push(`voltage ${range} pu`);
  const bands = scene.model.buses.map((bus) => scene.band(bus));
  const faults = [
    [loadings.filter((percent) => percent > FULL_PERCENT), "element", "elements", "overloaded"],
    [bands.filter((band) => BROKEN_BANDS.includes(band)), "bus", "buses", "beyond a voltage limit"],
    [bands.filter((band) => band === BAND.noSupply), "bus", "buses", "without supply"],
  ];
  for (const [faulty, singular, plural, fault] of faults) {
    if (faulty.length) parts.push(`${counted(faulty.length, singular, plural)} ${fault}`);
  }
  return `${when}: ${parts.join("; ") || "nothing carries power"}.${standIn}`;
}

/** The legend's entries: the layers from the top down, and then the symbols that the scene uses. */
function legendItems(scene, layers, colourBy) {
  const switched = colourBy === "works" ? scene.branches.filter((branch) => scene.isSwitched(branch)) : [];
  const symbols = [
    [scene.jobs.length, "◯", "a job", colourBy === "works" ? COLOUR.blue : COLOUR.ink],
    [scene.branches.some((branch) => branch.isInfeed), "■", "infeed", COLOUR.grey],
    [scene.branches.some((branch) => branch.symbolPlace && !branch.isInfeed), "◆", "transformer", COLOUR.grey],
    [switched.some((branch) => scene.state(branch) === OPEN), "∘", "opened by the plan", COLOUR.ink],
    [switched.some((branch) => scene.state(branch) === CLOSED), "•", "closed by the plan", COLOUR.ink],
  ].filter(([isUsed]) => isUsed).map(([, symbol, label, colour]) => ({ symbol, label, colour }));
  return [...layers.filter((layer) => layer.label).reverse(), ...symbols].map((look) => {
    const key = element("i", look.symbol ?? "");
    key.style.color = look.colour;
    if (!look.symbol) key.style.borderTop = `${Math.max(look.width, 2)}px ${look.dash ? "dashed" : "solid"}`;
    const item = element("li", look.label);
    item.prepend(key);
    return item;
  });
}
