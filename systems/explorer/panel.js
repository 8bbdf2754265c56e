// Draws what session.py publishes, and marks all that belongs to older settings. widget.py defines Plotly.

const PAGE = `
  <div data-part="beam" class="wide">
    <div data-html="verdict"></div>
    <div class="banner waiting"><strong>With beam: not known yet.</strong> What is faded is for older settings.</div>
  </div>
  <div data-part="curves" data-figure="frequency"></div>
  <div data-part="margins" class="side">
    <div data-html="loop"></div>
    <div class="banner waiting"><strong>Loop: not known yet.</strong></div>
    <div data-part="curves" data-figure="nyquist"></div>
    <div data-html="margins"></div>
  </div>
  <div data-part="beam" data-figure="growth"></div>
  <div data-part="beam" class="side"><div data-html="beam"></div></div>`;

const CONFIG = {
  displaylogo: false,
  showTips: false,
  doubleClick: "reset",
  modeBarButtons: [["zoom2d", "pan2d", "toImage"]],
};
const MARKS_WAIT = 150; // ms
const ARRAYS = { f4: Float32Array, f8: Float64Array };

// Plotly writes into what it is given, so it gets a copy, with typed arrays in place of the binary ones.
function decoded(value) {
  if (value === null || typeof value !== "object") return value;
  if (Array.isArray(value)) return value.map(decoded);
  if (value.bdata) {
    const { buffer, byteOffset, byteLength } = value.bdata;
    return new ARRAYS[value.dtype](buffer.slice(byteOffset, byteOffset + byteLength));
  }
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, decoded(item)]));
}

async function render({ model, el }) {
  el.innerHTML = `<div class="ringloop-panel tex2jax_ignore mathjax_ignore">${PAGE}</div>`;
  const all = (selector) => [...el.querySelectorAll(selector)];
  const parts = model.get("parts");
  for (const node of all("[data-part]")) if (!parts.includes(node.dataset.part)) node.remove();

  // The controls are read here in the browser, so a verdict goes stale even while the kernel is busy or dead.
  const ids = Object.keys(model.get("asked").controls);
  const controls = await Promise.all(ids.map((id) => model.widget_manager.get_model(id)));
  function markStale() {
    const asked = model.get("asked");
    const isHeard = controls.every((control) => control.get("value") === asked.controls[control.model_id]);
    for (const node of all("[data-part]")) {
      node.classList.toggle("stale", !isHeard || model.get(node.dataset.part).number !== asked.number);
    }
  }

  // Only the newest content is drawn, once a frame, however much has arrived meanwhile.
  const due = new Set();
  function drawSoon(nodes) {
    if (!due.size && nodes.length) requestAnimationFrame(() => due.forEach((node) => due.delete(node) && draw(node)));
    nodes.forEach((node) => due.add(node));
  }
  function draw(node) {
    const [own, margins] = [model.get(node.dataset.part), model.get("margins")];
    const figure = own.figures?.[node.dataset.figure];
    node.classList.toggle("empty", !figure);
    if (!figure || !node.clientWidth) return;
    const opacity = margins.number === own.number ? 1 : 0.3;
    const marks = (margins.figures?.[node.dataset.figure]?.data ?? []).map((mark) => ({ ...mark, opacity }));
    const layout = { ...decoded(figure.layout), width: node.clientWidth };
    const isNew = !node.on;
    Plotly.react(node, decoded([...figure.data, ...marks]), layout, CONFIG);
    if (isNew && node.dataset.figure === "frequency") followZoom(node);
  }

  // The kernel works out the curves anew for the band that is in view.
  function followZoom(node) {
    node.on("plotly_doubleclick", () => model.send({ zoom: null }));
    node.on("plotly_relayout", (change) => {
      if (!("xaxis.range[0]" in change || "xaxis.range[1]" in change)) return;
      const { type, range } = node.layout.xaxis;
      model.send({ zoom: range.map((end) => (type === "log" ? 10 ** end : end)).sort((a, b) => a - b) });
    });
  }

  let timer;
  function show(part) {
    for (const [place, markup] of Object.entries(model.get(part).html ?? {})) {
      el.querySelector(`[data-html="${place}"]`).innerHTML = markup;
    }
    markStale();
    if (part === "beam") return drawSoon(all('[data-figure][data-part="beam"]'));
    // Drawing takes as long as working out the margins, so the curves wait a moment for their marks.
    const drawLoop = () => {
      timer = clearTimeout(timer);
      drawSoon(all('[data-figure][data-part="curves"]'));
    };
    if (part === "curves") timer ??= setTimeout(drawLoop, MARKS_WAIT);
    else drawLoop();
  }
  for (const part of parts) {
    model.on(`change:${part}`, () => show(part));
    show(part);
  }
  model.on("change:asked", markStale);
  for (const control of controls) control.on("change:value", markStale);
  const resizing = new ResizeObserver((entries) => drawSoon(entries.map((entry) => entry.target)));
  for (const node of all("[data-figure]")) resizing.observe(node);

  return () => {
    resizing.disconnect();
    clearTimeout(timer);
    due.clear();
    for (const control of controls) control.off("change:value", markStale);
    for (const node of all("[data-figure]")) Plotly.purge(node);
  };
}

export default { render };
