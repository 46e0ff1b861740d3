// The data that map_data.py wrote, and what holds in one year of it.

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

function pairs(numbers) {
  return Array.from({ length: numbers.length / 2 }, (_, at) => numbers.slice(2 * at, 2 * at + 2));
}

function rowsOf(columns) {
  const names = Object.keys(columns);
  return columns.index.map((_, at) => Object.fromEntries([["at", at], ...names.map((n) => [n, columns[n][at]])]));
}

function readModel(data) {
  const buses = rowsOf(data.buses);
  const jobs = data.jobs.map((job) => ({ ...job, branches: [] }));
  const branches = rowsOf(data.branches);
  for (const branch of branches) {
    branch.course = pairs(branch.course);
    branch.buses = branch.buses.map((at) => buses[at]);
    branch.job = jobs[branch.job];
    branch.job?.branches.push(branch);
    branch.isInfeed = branch.table === "ext_grid" || branch.table === "gen";
    // Infeeds and transformers have a symbol. The course of a three-winding one starts in its middle.
    if (branch.isInfeed || branch.table === "trafo3w") branch.spot = branch.course[0];
    if (branch.table === "trafo") branch.spot = branch.course[1];
  }
  return { ...data, buses, branches, jobs };
}

/** One year of the plan, or of the grid with nothing built. */
class Scene {
  constructor(model, year, grid) {
    const own = model.years.find((one) => one.year === year);
    this.model = model;
    this.year = year;
    this.stage = own.stage;
    this.solvedAs = own.solvedAs;
    this.isPlanned = grid === "plan";
    this.figures = model.figures[grid][own.solvedAs];
    this.jobs = this.isPlanned ? model.jobs : [];
    this.branches = model.branches.filter((branch) => this.state(branch) !== ABSENT);
  }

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

  /** In percent of its limit, or null. */
  loading(branch) {
    const tenths = this.figures?.loading[branch.at] ?? null;
    return tenths === null ? null : tenths / 10;
  }

  /** In pu, or null. */
  voltage(bus) {
    const thousandths = this.figures?.voltage[bus.at] ?? null;
    return thousandths === null ? null : 1 + thousandths / 1000;
  }

  band(bus) {
    return this.figures ? Number(this.figures.band[bus.at]) : BAND.unused;
  }
}
