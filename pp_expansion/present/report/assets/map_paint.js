// How a scene looks. What shares a look is drawn together, which keeps a large grid smooth.

const COLOUR = {
  ink: "#222222", grey: "#8c8c8c", pale: "#a9b3ba", faint: "#d5d9dc", white: "#ffffff", halo: "#f7ef8a",
  blue: "#0072b2", sky: "#56b4e9", navy: "#3b1c8c", green: "#009e73",
  sand: "#d9c24a", orange: "#e69f00", red: "#c4161c", purple: "#cc79a7",
};
// The loadings at which a branch changes colour.
const BUSY_PERCENT = 50;
const TIGHT_PERCENT = 80;
// With more than these in sight, buses and jobs go without their labels.
const MOST_BUS_LABELS = 60;
const MOST_JOB_LABELS = 45;
const BUSES_AT_FULL_SIZE = 100; // with more in sight, lines and symbols are drawn finer
const LEAST_SIZE = 0.45; // of the full size
const FAULT_WIDTH_PX = 6;
const JOB_RADIUS_PX = 7;
const SYMBOL_RADIUS_PX = 8;
const LABEL_HEIGHT_PX = 13;

/** The looks, from the bottom of the map to its top. Those with a label are in the legend while they are used. */
function makeLooks({ margins: [close, near], inPhases }) {
  const orUnbalanced = inPhases ? " in a phase, or unbalanced" : "";
  const line = (label, colour, width, dash) => ({ label, colour, width, dash });
  return {
    chosen: line("", COLOUR.sky, 16),
    latest: line("built in this stage", COLOUR.halo, 11),
    later: line("built later", COLOUR.sky, 2, [1, 5]),
    open: line("open or out of service", COLOUR.grey, 1.4, [5, 4]),
    unknown: line("no figure", COLOUR.faint, 1.4),
    existing: line("existing", COLOUR.grey, 1.8),
    newOpen: line("built, and open", COLOUR.blue, 3, [6, 5]),
    new: line("new", COLOUR.blue, 4),
    replaced: line("replaced", COLOUR.green, 4),
    light: line(`up to ${BUSY_PERCENT} % of its limit`, COLOUR.pale, 2.4),
    busy: line(`${BUSY_PERCENT} to ${TIGHT_PERCENT} %`, COLOUR.blue, 3),
    tight: line(`${TIGHT_PERCENT} to ${FULL_PERCENT} %`, COLOUR.orange, 4),
    overloaded: line("overloaded", COLOUR.red, FAULT_WIDTH_PX),
    clear: line(`more than ${near} pu from its limits`, COLOUR.pale, 2.4),
    nearHigh: line(`within ${near} pu of the upper limit`, COLOUR.sand, 3),
    nearLow: line(`within ${near} pu of the lower limit`, COLOUR.sky, 3),
    closeToHigh: line(`within ${close} pu of the upper limit`, COLOUR.orange, 4),
    closeToLow: line(`within ${close} pu of the lower limit`, COLOUR.blue, 4),
    tooMuchRise: line("too much voltage rise", COLOUR.purple, FAULT_WIDTH_PX),
    tooHigh: line(`voltage too high${orUnbalanced}`, COLOUR.red, FAULT_WIDTH_PX),
    tooLow: line(`voltage too low${orUnbalanced}`, COLOUR.navy, FAULT_WIDTH_PX),
    outside: { label: "voltage beyond a limit", colour: COLOUR.purple, width: FAULT_WIDTH_PX, symbol: "●" },
    noSupply: { label: "no supply", colour: COLOUR.red, width: FAULT_WIDTH_PX, symbol: "✕" },
  };
}

const BAND_LOOKS = Object.keys(BAND).map((name) => (name === "unused" ? "unknown" : name));

/** The name of a bus's look, or null if it gets no mark. */
function busLook(scene, colourBy, bus) {
  const band = scene.band(bus);
  if (colourBy === "voltage" || band === BAND.noSupply) return BAND_LOOKS[band];
  return colourBy === "works" && BROKEN_BANDS.includes(band) ? "outside" : null;
}

/** The name of a branch's look. By voltage, that is the look of whichever of its buses is drawn on top. */
function branchLook(scene, colourBy, branch, looks) {
  const loading = scene.loading(branch);
  if (scene.state(branch) === OPEN) return colourBy === "works" && branch.job ? "newOpen" : "open";
  if (colourBy === "voltage") {
    const ends = branch.buses.map((bus) => busLook(scene, colourBy, bus));
    return Object.keys(looks).findLast((name) => name !== "noSupply" && ends.includes(name)) ?? "unknown";
  }
  if (loading > FULL_PERCENT) return "overloaded";
  if (colourBy === "works") {
    if (!branch.job) return "existing";
    return branch.replaces >= 0 ? "replaced" : "new";
  }
  if (loading === null) return "unknown";
  if (loading > TIGHT_PERCENT) return "tight";
  return loading > BUSY_PERCENT ? "busy" : "light";
}

/** Sorts a scene into layers, one for each look that it uses. Moving the map does not change them. */
function makeLayers(scene, colourBy, chosenJobs) {
  const looks = makeLooks(scene.model);
  const layers = {};
  for (const [name, look] of Object.entries(looks)) layers[name] = { ...look, branches: [], buses: [] };
  for (const branch of scene.branches) layers[branchLook(scene, colourBy, branch, looks)].branches.push(branch);
  for (const bus of scene.model.buses) layers[busLook(scene, colourBy, bus)]?.buses.push(bus);
  for (const job of scene.jobs) {
    const lines = job.branches.filter((branch) => !branch.symbolPlace);
    if (chosenJobs.includes(job)) layers.chosen.branches.push(...lines);
    if (colourBy !== "works") continue;
    if (!scene.isBuilt(job)) layers.later.branches.push(...lines);
    if (job.stage === scene.stage && scene.stage > 0) layers.latest.branches.push(...lines);
  }
  return Object.values(layers).filter((layer) => layer.branches.length || layer.buses.length);
}

/** Draws a scene's layers on the canvas of a view. */
class Painter {
  constructor(view) {
    this.view = view;
    this.pen = view.canvas.getContext("2d");
  }

  paint(scene, layers, colourBy, chosenJobs) {
    const { pen, view } = this;
    [view.canvas.width, view.canvas.height] = view.size.map((side) => Math.round(side * devicePixelRatio));
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.lineJoin = "round";
    const buses = scene.model.buses.filter((bus) => view.shows(view.toScreen(bus.place)));
    this.size = Math.min(1, Math.max(LEAST_SIZE, (BUSES_AT_FULL_SIZE / buses.length) ** 0.25));
    this.isCrowded = this.size === LEAST_SIZE; // then only the buses with a fault get a mark
    for (const layer of layers) this.routes(layer);
    if (!this.isCrowded) this.dots(buses.map((bus) => bus.place), 2.5, COLOUR.grey);
    for (const layer of layers) if (!this.isCrowded || layer.width === FAULT_WIDTH_PX) this.buses(layer);
    for (const layer of layers) this.symbols(layer);
    if (colourBy === "works") this.switching(scene);
    this.jobs(scene, colourBy, chosenJobs);
    this.labels(scene, buses, chosenJobs);
  }

  /** Strokes, and with `fill` fills, what `trace` adds to a path for each item. */
  draw(items, trace, { colour, width, dash = [], fill }) {
    const pen = this.pen;
    const isRound = !this.isCrowded && !(dash[0] > 1);
    Object.assign(pen, { strokeStyle: colour, fillStyle: fill, lineWidth: width, lineCap: isRound ? "round" : "butt" });
    pen.setLineDash(dash);
    pen.beginPath();
    items.forEach(trace);
    if (fill) pen.fill();
    if (colour) pen.stroke();
  }

  trace(points) {
    points.forEach((point, at) => (at ? this.pen.lineTo(...point) : this.pen.moveTo(...point)));
  }

  inSight(places) {
    return places.map((place) => this.view.toScreen(place)).filter((point) => this.view.shows(point));
  }

  routes(layer) {
    const [width, height] = this.view.size;
    const isOutside = (points) =>
      points.every(([x]) => x < 0) || points.every(([x]) => x > width) ||
      points.every(([, y]) => y < 0) || points.every(([, y]) => y > height);
    const routes = layer.branches.map((branch) => branch.route.map((place) => this.view.toScreen(place)));
    const look = { ...layer, width: layer.width * this.size };
    this.draw(routes.filter((points) => !isOutside(points)), (points) => this.trace(points), look);
  }

  circles(places, radius, look) {
    this.draw(this.inSight(places), ([x, y]) => {
      this.pen.moveTo(x + radius, y);
      this.pen.arc(x, y, radius, 0, 2 * Math.PI);
    }, look);
  }

  dots(places, radius, fill) {
    this.circles(places, radius * this.size, { fill });
  }

  buses(layer) {
    const places = layer.buses.map((bus) => bus.place);
    if (layer.symbol !== "✕") return this.dots(places, layer.width + 1, layer.colour);
    const arm = layer.width * this.size;
    this.draw(this.inSight(places), ([x, y]) => {
      this.trace([[x - arm, y - arm], [x + arm, y + arm]]);
      this.trace([[x - arm, y + arm], [x + arm, y - arm]]);
    }, { colour: layer.colour, width: arm / 2 });
  }

  /** A square for an infeed, and a diamond for a transformer. */
  symbols(layer) {
    const r = SYMBOL_RADIUS_PX * this.size;
    const shapes = [
      [true, [[-r, -r], [r, -r], [r, r], [-r, r], [-r, -r]]],
      [false, [[0, -r], [r, 0], [0, r], [-r, 0], [0, -r]]],
    ];
    for (const [isInfeed, corners] of shapes) {
      const branches = layer.branches.filter((branch) => branch.symbolPlace && branch.isInfeed === isInfeed);
      const places = branches.map((branch) => branch.symbolPlace);
      const look = { colour: COLOUR.ink, width: this.size, fill: layer.dash ? COLOUR.white : layer.colour };
      this.draw(this.inSight(places), ([x, y]) => this.trace(corners.map(([dx, dy]) => [x + dx, y + dy])), look);
    }
  }

  switching(scene) {
    for (const [state, fill] of [[OPEN, COLOUR.white], [CLOSED, COLOUR.ink]]) {
      const switched = scene.branches.filter((branch) => scene.isSwitched(branch) && scene.state(branch) === state);
      const places = switched.map((branch) => middle(branch.route));
      this.circles(places, 3.5, { colour: COLOUR.ink, width: 1.2, fill });
    }
  }

  /** A ring for each job, which leaves the colours under it to be seen. */
  jobs(scene, colourBy, chosenJobs) {
    const radius = JOB_RADIUS_PX * this.size + 4;
    const markers = (jobs) => jobs.flatMap((job) => job.markers);
    if (colourBy === "works") {
      const later = scene.jobs.filter((job) => !scene.isBuilt(job));
      this.circles(markers(later), radius, { colour: COLOUR.sky, width: 1.5, dash: [3, 2] });
    }
    const built = markers(scene.jobs.filter((job) => scene.isBuilt(job)));
    const look = colourBy === "works" ? { colour: COLOUR.blue, width: 2.5 } : { colour: COLOUR.ink, width: 1 };
    this.circles(built, radius, { ...look, width: look.width * this.size });
    this.circles(markers(chosenJobs), radius + 3, { colour: COLOUR.ink, width: 3 });
  }

  /** Names the jobs and numbers the buses, where few are in sight, and leaves out what would overlap. */
  labels(scene, buses, chosenJobs) {
    const { pen, view } = this;
    const jobs = scene.jobs.filter((job) => scene.isBuilt(job) && view.shows(view.toScreen(job.markers[0])));
    const taken = [];
    const write = (text, place, [right, down], font, colour) => {
      const [x, y] = view.toScreen(place).map((coordinate, axis) => coordinate + [right, down][axis]);
      Object.assign(pen, { font, fillStyle: colour, strokeStyle: COLOUR.white, lineWidth: 3 });
      const width = pen.measureText(text).width;
      const left = x + width > view.size[0] ? x - 2 * right - width : x;
      const overlaps = (box) => left < box.right && box.left < left + width && Math.abs(box.y - y) < LABEL_HEIGHT_PX;
      if (taken.some(overlaps)) return;
      taken.push({ left, right: left + width, y });
      pen.strokeText(text, left, y);
      pen.fillText(text, left, y);
    };
    pen.setLineDash([]);
    const labelled = jobs.length <= MOST_JOB_LABELS ? [...chosenJobs, ...jobs] : chosenJobs;
    for (const job of labelled) {
      write(job.name, job.markers[0], [12, 17], "600 12px system-ui, sans-serif", COLOUR.ink);
    }
    if (buses.length > MOST_BUS_LABELS) return;
    for (const bus of buses) {
      write(String(bus.index), bus.place, [8, -9], "11px system-ui, sans-serif", "#555555");
    }
  }
}

function middle(route) {
  const before = route[Math.floor((route.length - 1) / 2)];
  const after = route[Math.floor(route.length / 2)];
  return [(before[0] + after[0]) / 2, (before[1] + after[1]) / 2];
}
