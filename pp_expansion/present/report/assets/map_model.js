// The data that map_section.py wrote, and what holds in one year of it.

const ABSENT = "-";
const OPEN = "o";
const CLOSED = "c";
// The members of Band in figures.py.
const BAND = {
  unused: 0, noSupply: 1, tooLow: 2, closeToLow: 3, nearLow: 4,
  clear: 5, nearHigh: 6, closeToHigh: 7, tooHigh: 8, tooMuchRise: 9,
};
const BROKEN_BANDS = [BAND.tooLow, BAND.tooHigh, BAND.tooMuchRise];
const FULL_PERCENT = 100;

/** Turns x, y, x, y and so on into points. */
function pairs(numbers) {
  return Array.from({ length: numbers.length / 2 }, (_, at) => numbers.slice(2 * at, 2 * at + 2));
}

/** Turns a table by columns into an object for each row, which also gets its `position`. */
function rowsOf(columns) {
  const names = Object.keys(columns);
  return columns.index.map((_, position) => {
    const cells = names.map((name) => [name, columns[name][position]]);
    return { position, ...Object.fromEntries(cells) };
  });
}

/** Returns the data with its buses, branches and jobs as objects that refer to each other. */
function readModel(data) {
  const buses = rowsOf(data.buses);
  const jobs = data.jobs.map((job) => ({ ...job, branches: [] }));
  const branches = rowsOf(data.branches);
  for (const branch of branches) {
    branch.route = pairs(branch.route);
    branch.buses = branch.buses.map((position) => buses[position]);
    branch.job = jobs[branch.job];
    branch.job?.branches.push(branch);
    branch.isInfeed = branch.table === "ext_grid" || branch.table === "gen";
    // Infeeds and transformers have a symbol. The route of a three-winding one starts in its middle.
    if (branch.isInfeed || branch.table === "trafo3w") branch.symbolPlace = branch.route[0];
    if (branch.table === "trafo") branch.symbolPlace = branch.route[1];
  }
  return { ...data, buses, branches, jobs };
}

/** One year of the plan, or of the grid with nothing built. */
class Scene {
  constructor(model, year, grid) {
    const entry = model.years.find((candidate) => candidate.year === year);
    this.model = model;
    this.year = year;
    this.stage = entry.stage;
    this.solvedAs = entry.solvedAs;
    this.isPlanned = grid === "plan";
    this.figures = model.figures[grid][entry.solvedAs];
    this.jobs = this.isPlanned ? model.jobs : [];
    this.branches = model.branches.filter((branch) => this.state(branch) !== ABSENT);
  }

  /** ABSENT, OPEN or CLOSED. A branch's `states` has a letter for today, and then one for each stage. */
  state(branch) {
    return branch.states[this.isPlanned ? this.stage + 1 : 0];
  }

  /** Whether the plan has switched a branch that is there today. */
  isSwitched(branch) {
    return branch.states[0] !== ABSENT && this.state(branch) !== branch.states[0];
  }

  isBuilt(job) {
    return job.stage <= this.stage;
  }

  /** A branch's loading in percent of its limit, or null. */
  loading(branch) {
    const tenths = this.figures?.loading[branch.position] ?? null;
    return tenths === null ? null : tenths / 10;
  }

  /** A bus's voltage in pu, or null. */
  voltage(bus) {
    const thousandths = this.figures?.voltage[bus.position] ?? null;
    return thousandths === null ? null : 1 + thousandths / 1000;
  }

  band(bus) {
    return this.figures ? Number(this.figures.band[bus.position]) : BAND.unused;
  }
}
