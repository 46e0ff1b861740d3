// Which part of the map the canvas shows, and how the mouse, fingers and keys move it.

const MARGIN_PX = 28;
const ZOOM_STEP = 1.6;
const KEY_STEP_PX = 60;
const WHEEL_PX_PER_DOUBLING = 250;
const WHEEL_PX_PER_LINE = 30;
const LEAST_DRAG_PX = 5; // a press that moves less is a click
const LEAST_ZOOM = 0.5; // of the scale at which all fits
const MOST_SCALE = 8; // pixels for one step of the data's places

/** Maps the data's places to points of the canvas. `scale` is in pixels per step of the data. */
class View {
  constructor(canvas, places, onChange) {
    this.canvas = canvas;
    this.places = places;
    this.onChange = onChange;
    this.scale = 1;
    this.centre = [0, 0];
    this.size = [0, 0];
  }

  toScreen([x, y]) {
    return [(x - this.centre[0]) * this.scale + this.size[0] / 2, (y - this.centre[1]) * this.scale + this.size[1] / 2];
  }

  shows([x, y]) {
    return x >= 0 && y >= 0 && x <= this.size[0] && y <= this.size[1];
  }

  /** Takes on the canvas's size, and keeps the part that is shown. */
  resize() {
    const isFirst = !this.size[0];
    const zoom = this.scale / this.wholeScale;
    if (!this.canvas.clientWidth) return; // hidden for printing
    this.size = [this.canvas.clientWidth, this.canvas.clientHeight];
    this.wholeScale = this.around(this.places).scale;
    if (isFirst) return this.fit();
    this.scale = zoom * this.wholeScale;
    this.onChange();
  }

  /** The centre and the scale at which the places fill the canvas. */
  around(places) {
    const low = [0, 1].map((axis) => places.reduce((least, place) => Math.min(least, place[axis]), Infinity));
    const high = [0, 1].map((axis) => places.reduce((most, place) => Math.max(most, place[axis]), -Infinity));
    const scales = [0, 1].map((axis) => (this.size[axis] - 2 * MARGIN_PX) / (high[axis] - low[axis]));
    return { centre: [0, 1].map((axis) => (low[axis] + high[axis]) / 2), scale: Math.min(...scales, MOST_SCALE) };
  }

  fit() {
    Object.assign(this, this.around(this.places));
    this.onChange();
  }

  /** Brings the places to the middle, with as much around them, and no closer than `mostZoom` times the whole. */
  goTo(places, mostZoom) {
    const { centre, scale } = this.around(places);
    this.scale = Math.max(this.wholeScale, Math.min(scale / 2, mostZoom * this.wholeScale));
    if (this.scale === this.wholeScale) return this.fit();
    this.centre = centre;
    this.onChange();
  }

  pan(right, down) {
    this.centre = [this.centre[0] - right / this.scale, this.centre[1] - down / this.scale];
    this.onChange();
  }

  /** Zooms so that the point `about` stays where it is on the screen. */
  zoom(factor, about = [this.size[0] / 2, this.size[1] / 2]) {
    const scale = Math.min(Math.max(this.scale * factor, LEAST_ZOOM * this.wholeScale), MOST_SCALE);
    const shift = 1 / this.scale - 1 / scale;
    this.centre = this.centre.map((coordinate, axis) => coordinate + (about[axis] - this.size[axis] / 2) * shift);
    this.scale = scale;
    this.onChange();
  }
}

function distance(from, to) {
  return Math.hypot(from[0] - to[0], from[1] - to[1]);
}

/**
 * Lets the mouse and fingers drag and zoom the view.
 * `onHover` gets a point of the canvas or null, and `onClick` a point and whether a finger touched it.
 */
function followPointers(view, onHover, onClick) {
  const canvas = view.canvas;
  const held = new Map(); // the last point of each pointer that is down
  let start = null; // of a press that may still be a click
  const pointOf = (event) => {
    const box = canvas.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  };

  canvas.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    canvas.setPointerCapture(event.pointerId);
    held.set(event.pointerId, pointOf(event));
    start = held.size === 1 ? pointOf(event) : null;
    onHover(null);
  });
  canvas.addEventListener("pointermove", (event) => {
    const now = pointOf(event);
    const before = held.get(event.pointerId);
    if (!before) return onHover(now);
    if (start && distance(start, now) < LEAST_DRAG_PX) return;
    start = null;
    const other = [...held.values()].find((point) => point !== before);
    if (other) view.zoom(distance(now, other) / distance(before, other) || 1, other);
    else view.pan(now[0] - before[0], now[1] - before[1]);
    held.set(event.pointerId, now);
  });
  canvas.addEventListener("pointerup", (event) => {
    if (held.delete(event.pointerId) && start) onClick(start, event.pointerType === "touch");
  });
  canvas.addEventListener("pointercancel", (event) => held.delete(event.pointerId));
  canvas.addEventListener("pointerleave", () => onHover(null));
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : WHEEL_PX_PER_LINE);
    view.zoom(2 ** (-pixels / WHEEL_PX_PER_DOUBLING), pointOf(event));
    onHover(null);
  }, { passive: false });
}

function followKeys(view) {
  const actions = {
    ArrowLeft: () => view.pan(KEY_STEP_PX, 0),
    ArrowRight: () => view.pan(-KEY_STEP_PX, 0),
    ArrowUp: () => view.pan(0, KEY_STEP_PX),
    ArrowDown: () => view.pan(0, -KEY_STEP_PX),
    "+": () => view.zoom(ZOOM_STEP),
    "=": () => view.zoom(ZOOM_STEP),
    "-": () => view.zoom(1 / ZOOM_STEP),
    0: () => view.fit(),
  };
  view.canvas.addEventListener("keydown", (event) => {
    if (!actions[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    actions[event.key]();
  });
}
