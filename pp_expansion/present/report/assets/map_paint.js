// How a scene looks. What shares a look is drawn together, which keeps a large grid smooth.

const COLOUR = {
  ink: "#222222", grey: "#8c8c8c", pale: "#a9b3ba", faint: "#d5d9dc", white: "#ffffff", halo: "#f7ef8a",
  blue: "#0072b2", sky: "#56b4e9", navy: "#3b1c8c", green: "#009e73",
  sand: "#d9c24a", orange: "#e69f00", red: "#c4161c", purple: "#cc79a7",
};
const BUSY_PERCENT = 50;
const TIGHT_PERCENT = 80;
const MOST_BUS_LABELS = 60;
const MOST_JOB_LABELS = 45;
const BUSES_AT_FULL_SIZE = 100; // with more in sight, lines and symbols are drawn finer
const LEAST_SIZE = 0.45;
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

function busLook(scene, colourBy, bus) {
  const band = scene.band(bus);
  if (colourBy === "voltage" || band === BAND.noSupply) return BAND_LOOKS[band];
  return colourBy === "works" && BROKEN_BANDS.includes(band) ? "outside" : null;
}

function branchLook(scene, colourBy, branch, looks) {
  const loading = scene.loading(branch);
  if (scene.state(branch) === OPEN) return colourBy === "works" && branch.job ? "newOpen" : "open";
  if (colourBy === "voltage") {
    const ends = branch.buses.map((bus) => busLook(scene, colourBy, bus));
    return Object.keys(looks).findLast((name) => name !== "noSupply" && ends.includes(name)) ?? "unknown";
  }
  if (loading > FULL_PERCENT) return "overloaded";
  if (colourBy === "works") return !branch.job ? "existing" : branch.replaces >= 0 ? "replaced" : "new";
  if (loading === null) return "unknown";
  return loading > TIGHT_PERCENT ? "tight" : loading > BUSY_PERCENT ? "busy" : "light";
}

/** Sorts a scene into layers, one for each look that it uses. Moving the map does not change them. */
function makeLayers(scene, colourBy, chosenJobs) {
  const looks = makeLooks(scene.model);
  const layers = Object.fromEntries(Object.keys(looks).map((n) => [n, { ...looks[n], branches: [], buses: [] }]));
  for (const branch of scene.branches) layers[branchLook(scene, colourBy, branch, looks)].branches.push(branch);
  for (const bus of scene.model.buses) layers[busLook(scene, colourBy, bus)]?.buses.push(bus);
  for (const job of scene.jobs) {
    const lines = job.branches.filter((branch) => !branch.spot);
    if (chosenJobs.includes(job)) layers.chosen.branches.push(...lines);
    if (colourBy !== "works") continue;
    if (!scene.isBuilt(job)) layers.later.branches.push(...lines);
    if (job.stage === scene.stage && scene.stage > 0) layers.latest.branches.push(...lines);
  }
  return Object.values(layers).filter((layer) => layer.branches.length || layer.buses.length);
}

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
    for (const layer of layers) this.courses(layer);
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

  courses(layer) {
    const [width, height] = this.view.size;
    const isOutside = (points) =>
      points.every(([x]) => x < 0) || points.every(([x]) => x > width) ||
      points.every(([, y]) => y < 0) || points.every(([, y]) => y > height);
    const courses = layer.branches.map((branch) => branch.course.map((place) => this.view.toScreen(place)));
    const look = { ...layer, width: layer.width * this.size };
    this.draw(courses.filter((points) => !isOutside(points)), (points) => this.trace(points), look);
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
      const spots = layer.branches.filter((own) => own.spot && own.isInfeed === isInfeed).map((own) => own.spot);
      const look = { colour: COLOUR.ink, width: this.size, fill: layer.dash ? COLOUR.white : layer.colour };
      this.draw(this.inSight(spots), ([x, y]) => this.trace(corners.map(([dx, dy]) => [x + dx, y + dy])), look);
    }
  }

  switching(scene) {
    for (const [state, fill] of [[OPEN, COLOUR.white], [CLOSED, COLOUR.ink]]) {
      const switched = scene.branches.filter((own) => scene.isSwitched(own) && scene.state(own) === state);
      this.circles(switched.map((own) => middle(own.course)), 3.5, { colour: COLOUR.ink, width: 1.2, fill });
    }
  }

  /** A ring for each job, which leaves the colours under it to be seen. */
  jobs(scene, colourBy, chosenJobs) {
    const radius = JOB_RADIUS_PX * this.size + 4;
    const spots = (jobs) => jobs.flatMap((job) => job.spots);
    if (colourBy === "works") {
      const later = scene.jobs.filter((job) => !scene.isBuilt(job));
      this.circles(spots(later), radius, { colour: COLOUR.sky, width: 1.5, dash: [3, 2] });
    }
    const built = spots(scene.jobs.filter((job) => scene.isBuilt(job)));
    const look = colourBy === "works" ? { colour: COLOUR.blue, width: 2.5 } : { colour: COLOUR.ink, width: 1 };
    this.circles(built, radius, { ...look, width: look.width * this.size });
    this.circles(spots(chosenJobs), radius + 3, { colour: COLOUR.ink, width: 3 });
  }

  /** Names the jobs and numbers the buses, where few are in sight, and leaves out what would overlap. */
  labels(scene, buses, chosenJobs) {
    const { pen, view } = this;
    const jobs = scene.jobs.filter((job) => scene.isBuilt(job) && view.shows(view.toScreen(job.spots[0])));
    const taken = [];
    const write = (text, place, [right, down], font, colour) => {
      const [x, y] = view.toScreen(place).map((own, axis) => own + [right, down][axis]);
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
    for (const job of [...chosenJobs, ...(jobs.length <= MOST_JOB_LABELS ? jobs : [])]) {
      write(job.name, job.spots[0], [12, 17], "600 12px system-ui, sans-serif", COLOUR.ink);
    }
    for (const bus of buses.length <= MOST_BUS_LABELS ? buses : []) {
      write(String(bus.index), bus.place, [8, -9], "11px system-ui, sans-serif", "#555555");
    }
  }
}

function middle(course) {
  const [one, other] = [course[Math.floor((course.length - 1) / 2)], course[Math.floor(course.length / 2)]];
  return [(one[0] + other[0]) / 2, (one[1] + other[1]) / 2];
}
