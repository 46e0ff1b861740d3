// Joins the controls, the canvas and the list of jobs.

const REACH_PX = 8; // how far from an element the mouse still picks it
const FINGER_REACH_PX = 16;
const SAME_PLACE_PX = 0.5; // elements that are about as near as the nearest are picked with it
const TIP_OFFSET_PX = 14;
const MOST_DESCRIBED = 3; // further elements at one place are only counted
const BUSES_PER_ZOOM = 50; // the larger the grid, the closer the map may go to a job

const byId = (id) => document.getElementById(id);
const checked = (name) => document.querySelector(`input[name=${name}]:checked`).value;

function distanceToRoute(point, points) {
  let least = distance(point, points[0]);
  for (let at = 1; at < points.length; at++) {
    const [[x, y], [toX, toY]] = [points[at - 1], points[at]];
    const along = ((point[0] - x) * (toX - x) + (point[1] - y) * (toY - y)) / ((toX - x) ** 2 + (toY - y) ** 2);
    const share = Math.min(Math.max(along || 0, 0), 1);
    least = Math.min(least, distance(point, [x + share * (toX - x), y + share * (toY - y)]));
  }
  return least;
}

/** The interactive map. `chosen` holds the jobs, buses and branches of the last click. */
class PlanMap {
  constructor(model) {
    const places = [...model.buses.map((bus) => bus.place), ...model.branches.flatMap((branch) => branch.route)];
    this.model = model;
    this.chosen = { jobs: [], buses: [], branches: [] };
    this.view = new View(byId("canvas"), places, () => this.repaint());
    this.painter = new Painter(this.view);

    const [min, max] = [model.years[0].year, model.years.at(-1).year];
    Object.assign(byId("year"), { min, max, value: model.firstShown, disabled: min === max });
    this.update();
    this.view.resize();
    this.listen();
  }

  listen() {
    const view = this.view;
    document.querySelector(".controls").addEventListener("input", () => this.update());
    byId("zoom-in").addEventListener("click", () => view.zoom(ZOOM_STEP));
    byId("zoom-out").addEventListener("click", () => view.zoom(1 / ZOOM_STEP));
    byId("fit").addEventListener("click", () => view.fit());
    followKeys(view);
    followPointers(view, (point) => this.hover(point), (point, byFinger) => {
      this.chosen = this.find(point, byFinger ? FINGER_REACH_PX : REACH_PX);
      this.update();
      if (byFinger) byId("chosen").scrollIntoView({ block: "nearest" });
    });
    new ResizeObserver(() => view.resize()).observe(view.canvas);
    for (const link of document.querySelectorAll("a[data-job]")) {
      link.addEventListener("click", (event) => {
        event.preventDefault();
        this.goTo(this.model.jobs[link.dataset.job]);
      });
    }
  }

  /** Brings the map and its texts in line with the controls and the chosen elements. */
  update() {
    const scene = new Scene(this.model, Number(byId("year").value), checked("grid"));
    this.scene = scene;
    this.colourBy = checked("colour");
    this.layers = makeLayers(scene, this.colourBy, this.chosen.jobs);
    byId("year-shown").textContent = scene.year;
    byId("status").textContent = statusLine(scene);
    byId("legend").replaceChildren(...legendItems(scene, this.layers, this.colourBy));
    const cards = [...this.chosen.jobs.flatMap(jobCard), ...this.describe(this.chosen)];
    const hint = `Click ${scene.jobs.length ? "a job for its reason, or " : ""}a line or bus for its figures.`;
    byId("chosen").replaceChildren(...(cards.length ? cards : [element("p", hint, "hint")]));
    this.repaint();
  }

  /** Paints at the next frame, once however often it is asked. */
  repaint() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      this.painter.paint(this.scene, this.layers, this.colourBy, this.chosen.jobs);
    });
  }

  /** What lies at a point of the canvas. All that shares the nearest place is found, such as parallel lines. */
  find(point, reach) {
    const { scene, view } = this;
    const nearest = (items, placesOf, within) => {
      const gaps = items.map((item) => placesOf(item).reduce((least, route) => {
        return Math.min(least, distanceToRoute(point, route.map((place) => view.toScreen(place))));
      }, Infinity));
      const least = gaps.reduce((smallest, gap) => Math.min(smallest, gap), Infinity);
      return least > within ? [] : items.filter((_, at) => gaps[at] <= least + SAME_PLACE_PX);
    };
    const shown = scene.jobs.filter((job) => scene.isBuilt(job) || this.colourBy === "works");
    const buses = nearest(this.model.buses, (bus) => [[bus.place]], reach);
    const withSymbol = scene.branches.filter((branch) => branch.symbolPlace);
    const symbols = nearest(withSymbol, (branch) => [[branch.symbolPlace]], reach);
    const isOnSymbol = buses.length || symbols.length;
    const branches = isOnSymbol ? symbols : nearest(scene.branches, (branch) => [branch.route], reach);
    let jobs = nearest(shown, (job) => job.markers.map((marker) => [marker]), reach + JOB_RADIUS_PX / 2);
    if (!jobs.length) jobs = nearest(shown, (job) => job.branches.map((branch) => branch.route), reach);
    return { jobs, branches, buses };
  }

  describe({ branches, buses }) {
    const scene = this.scene;
    const standing = branches.filter((branch) => scene.state(branch) !== ABSENT);
    const all = [
      ...standing.map((branch) => branchLines(scene, branch)),
      ...buses.map((bus) => busLines(scene, bus)),
    ];
    const rest = all.length - MOST_DESCRIBED;
    const more = rest > 0 ? [element("p", `and ${rest} more here`, "hint")] : [];
    return [...all.slice(0, MOST_DESCRIBED).flatMap(paragraphs), ...more];
  }

  /** Shows a tip on what lies at a point of the canvas, or hides it for null. */
  hover(point) {
    const tip = byId("tip");
    const hovered = point ? this.find(point, REACH_PX) : { jobs: [], branches: [], buses: [] };
    const jobs = hovered.jobs.map((job) => element("h3", `${job.name}, ${job.year}: click for its reason`));
    tip.replaceChildren(...jobs.slice(0, MOST_DESCRIBED), ...this.describe(hovered));
    tip.hidden = !tip.children.length;
    this.view.canvas.classList.toggle("on-job", jobs.length > 0);
    if (tip.hidden) return;
    const [left, top] = [tip.offsetWidth, tip.offsetHeight].map((extent, axis) => {
      const fits = point[axis] + TIP_OFFSET_PX + extent <= this.view.size[axis];
      return fits ? point[axis] + TIP_OFFSET_PX : Math.max(0, point[axis] - TIP_OFFSET_PX - extent);
    });
    tip.style.transform = `translate(${left}px, ${top}px)`;
  }

  /** Shows a job of the list, in a year in which it stands. */
  goTo(job) {
    document.querySelector("input[value=plan]").checked = true;
    byId("year").value = Math.max(job.year, this.scene.year);
    this.chosen = { jobs: [job], branches: [], buses: [] };
    this.update();
    const places = [...job.markers, ...job.branches.flatMap((branch) => branch.route)];
    this.view.goTo(places, this.model.buses.length / BUSES_PER_ZOOM);
    byId("map").scrollIntoView();
    byId("chosen").scrollIntoView({ block: "nearest" });
    byId("chosen").focus({ preventScroll: true });
  }
}

// If the map cannot start, the pictures stay.
try {
  byId("map").classList.add("running");
  new PlanMap(readModel(JSON.parse(byId("map-data").textContent)));
} catch (error) {
  byId("map").classList.remove("running");
  throw error;
}
