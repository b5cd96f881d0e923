// The view lives in the address's fragment, so a link restores it. Users' text goes in by textContent alone.
"use strict";
const $ = (id) => document.getElementById(id);
const view = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
const shown = { keys: {}, about: null, image: null, values: null, photo: null, spectrum: null };
const requests = {};

function change(changes) {
  const entries = Object.entries({ ...view(), ...changes }).filter(([, value]) => value !== undefined);
  location.hash = new URLSearchParams(entries).toString();
}

// A later request of one kind calls the earlier one off, so that no old answer lands on a new view.
async function ask(kind, query = {}) {
  requests[kind]?.abort();
  const { signal } = (requests[kind] = new AbortController());
  const given = Object.entries(query).filter(([, value]) => value !== undefined);
  const response = await fetch(`api/${kind}?${new URLSearchParams(given)}`, { signal });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

function element(tag, text, ...children) {
  const made = Object.assign(document.createElement(tag), { textContent: text });
  made.append(...children);
  return made;
}

const short = (value) => Number(value.toPrecision(4)).toLocaleString("en", { maximumSignificantDigits: 4 });
const roundDown = (most) => Math.max(...[1, 2, 5].map((n) => n * 10 ** Math.floor(Math.log10(most))).filter((n) => n <= most));

async function load(kind, query, clear, use) {
  const key = JSON.stringify(query);
  if (shown.keys[kind] === key) return;
  shown.keys[kind] = key;
  clear();
  try {
    await use(await ask(kind, query));
  } catch (error) {
    if (error.name === "AbortError") return;
    delete shown.keys[kind];
    $(kind === "spectrum" ? "caption" : "problem").textContent = error instanceof TypeError ? "The server does not answer." : error.message;
  }
  draw();
}

function update() {
  const { dataset = $("dataset").options[0].value, ion, peak, x, y, z } = view();
  $("dataset").value = dataset;
  $("ion").value = ion ?? "";
  $("plane").value = z ?? 0;
  document.title = `${dataset} · msifs`;
  load("about", { dataset }, () => { shown.about = null; $("peaks").replaceChildren(); }, showAbout);
  load("photo", { dataset }, () => (shown.photo = null), async (photo) => {
    if (!photo) return;
    await (photo.picture = Object.assign(new Image(), { src: photo.source })).decode();
    shown.photo = photo;
  });
  load("image", { dataset, ion, peak }, clearImage, showImage);
  const clearSpectrum = () => { shown.spectrum = null; $("caption").textContent = "Click a pixel for its spectrum."; };
  if (x === undefined) {
    requests.spectrum?.abort();
    delete shown.keys.spectrum;
    clearSpectrum();
  } else {
    load("spectrum", { dataset, x, y, z }, clearSpectrum, (spectrum) => {
      shown.spectrum = spectrum;
      $("caption").textContent = `The spectrum at x ${x}, y ${y}. A click on it shows that ion.`;
    });
  }
  draw();
}

function showAbout(about) {
  shown.about = about;
  $("listed").textContent = about.are_targets ? "Targets" : "Strongest peaks";
  $("planes").hidden = about.shape[0] < 2;
  $("plane").max = about.shape[0] - 1;
  const facts = [...about.facts, ...about.assumptions.map((text) => ["note", text])];
  $("facts").replaceChildren(...facts.flatMap(([name, text]) => [element("dt", name), element("dd", text)]));
  showWarnings(about.warnings);
  const rows = about.peaks.map((peak) => [peak.mz.toFixed(4), `${peak.name} ${peak.gate && `1/K0 ${peak.gate}`}`]);
  $("peaks").replaceChildren(...[["All", "total ion current"], ...rows].map((cells, number) => {
    const row = element("tr", "", ...cells.map((text) => element("td", text)));
    row.tabIndex = 0;
    row.onclick = () => change({ peak: number ? number - 1 : undefined, ion: undefined });
    row.onkeydown = (event) => event.key === "Enter" && row.click();
    return row;
  }));
  filter();
}

const showWarnings = (texts) => $("warnings").replaceChildren(...texts.map((text) => element("li", text)));

function filter() {
  const wanted = $("search").value.trim().toLowerCase();
  for (const row of $("peaks").rows) row.hidden = ![...row.cells].some((cell) => cell.textContent.toLowerCase().includes(wanted));
}

function clearImage() {
  shown.image = null;
  for (const id of ["title", "remark", "problem", "most", "pointed"]) $(id).textContent = "";
}

function showImage(image) {
  shown.image = image;
  shown.values = new Float32Array(Uint8Array.from(atob(image.values), (letter) => letter.charCodeAt(0)).buffer);
  $("title").textContent = image.title;
  $("remark").textContent = image.remark;
  $("problem").textContent = image.doubt;
  $("most").textContent = `≥ ${short(image.limit)}`;
  showWarnings(image.warnings);
}

function context(canvas, width, height) {
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  return pen;
}

function coloured(values, width, limit, clearZeros) {
  const canvas = Object.assign(document.createElement("canvas"), { width, height: values.length / width });
  const picture = new ImageData(width, canvas.height);
  values.forEach((value, at) => {
    if (Number.isNaN(value) || (clearZeros && value <= 0)) return;
    picture.data.set(shown.about.colours[Math.max(0, Math.min(255, Math.floor((256 * value) / limit)))], 4 * at);
    picture.data[4 * at + 3] = 255;
  });
  canvas.getContext("2d").putImageData(picture, 0, 0);
  return canvas;
}

function plane() {
  const [depth, height, width] = shown.about.shape, z = Math.min(Number(view().z) || 0, depth - 1);
  return shown.values.subarray(z * height * width, (z + 1) * height * width);
}

function draw() {
  const { peak, ion, x, y } = view(), current = ion ? -1 : Number(peak ?? -1) + 1;
  [...$("peaks").rows].forEach((row, number) => row.toggleAttribute("aria-current", number === current));
  $("blending").hidden = !shown.photo;
  drawSpectrum();
  $("image").hidden = $("legend").hidden = $("bar").hidden = $("length").hidden = !(shown.about && shown.image);
  if ($("image").hidden) return;
  const [, height, width] = shown.about.shape, [dx, dy] = shown.about.pixel_size ?? [1, 1];
  const zoom = Math.min($("frame").clientWidth / (width * dx), $("frame").clientHeight / (height * dy));
  const size = [width * dx * zoom, Math.max(height * dy * zoom, 12)], pen = context($("image"), ...size);
  Object.assign($("image").style, { width: `${size[0]}px`, height: `${size[1]}px` });
  pen.scale(size[0] / width, size[1] / height);
  if (shown.photo) {
    const [[a, c, e], [b, d, f]] = shown.photo.matrix;
    pen.save();
    pen.transform(a, b, c, d, e, f);
    pen.drawImage(shown.photo.picture, 0, 0);
    pen.restore();
    pen.globalAlpha = $("opacity").value / 100;
  }
  pen.imageSmoothingEnabled = false;
  pen.drawImage(coloured(plane(), width, shown.image.limit, Boolean(shown.photo)), 0, 0);
  Object.assign(pen, { globalAlpha: 1, strokeStyle: "#ff3b30", lineWidth: (2 * width) / size[0] });
  if (x !== undefined) pen.strokeRect(Number(x), Number(y), 1, 1);
  $("colours").getContext("2d").drawImage(coloured(Float32Array.from({ length: 256 }, (_, at) => 255 - at), 1, 256), 0, 0);
  $("quantity").textContent = peak === undefined && !ion ? "intensity" : shown.about.quantity;
  const length = roundDown(Math.max((width * dx) / 4, dx));
  $("bar").style.width = `${length * zoom}px`;
  $("length").textContent = !shown.about.pixel_size ? `${length} px` : length >= 1000 ? `${length / 1000} mm` : `${length} µm`;
}

function spectrumScale() {
  const { mz } = shown.spectrum, margin = Math.max(1, (mz.at(-1) - mz[0]) / 50), left = 60;
  const low = mz[0] - margin, perMz = ($("spectrum").clientWidth - left) / (mz.at(-1) + margin - low);
  return { left, low, high: mz.at(-1) + margin, place: (value) => left + (value - low) * perMz };
}

function drawSpectrum() {
  const canvas = $("spectrum"), bottom = canvas.clientHeight - 20, pen = context(canvas, canvas.clientWidth, canvas.clientHeight);
  if (!shown.spectrum) return;
  const { mz, intensity, is_profile } = shown.spectrum;
  Object.assign(pen, { font: "12px system-ui, sans-serif", fillStyle: "#55616c", strokeStyle: "#1f5f8b" });
  if (!mz.length) return pen.fillText("It has no points.", 0, 20);
  const { left, low, high, place } = spectrumScale(), most = intensity.reduce((a, b) => Math.max(a, b), 0) || 1;
  mz.forEach((value, at) => {
    if (!is_profile) pen.moveTo(place(value), bottom);
    pen.lineTo(place(value), bottom - ((bottom - 8) * Math.max(0, intensity[at])) / most);
  });
  pen.stroke();
  pen.fillRect(left, bottom, canvas.clientWidth, 1);
  pen.fillText(short(most), 0, 12);
  pen.fillText("m/z", 0, bottom + 15);
  pen.textAlign = "center";
  const step = roundDown((high - low) / 5);
  for (let tick = Math.ceil(low / step); tick * step < high; tick++) {
    pen.fillRect(place(tick * step), bottom, 1, 4);
    pen.fillText(String(Number((tick * step).toPrecision(9))), place(tick * step), bottom + 16);
  }
}

function pixelAt(event) {
  const [, height, width] = shown.about.shape, box = $("image").getBoundingClientRect();
  const along = (offset, size, count) => Math.max(0, Math.min(count - 1, Math.floor((offset / size) * count)));
  return { x: along(event.clientX - box.left, box.width, width), y: along(event.clientY - box.top, box.height, height) };
}

$("image").onclick = (event) => change(pixelAt(event));
$("image").onmousemove = (event) => {
  const { x, y } = pixelAt(event), value = plane()[y * shown.about.shape[2] + x];
  $("pointed").textContent = `x ${x}, y ${y}: ${Number.isNaN(value) ? "not measured" : Number(value.toPrecision(7))}`;
};
$("spectrum").onclick = (event) => {
  if (!shown.spectrum?.mz.length) return;
  const { mz, intensity } = shown.spectrum, { place } = spectrumScale();
  const near = [...mz.keys()].filter((at) => Math.abs(place(mz[at]) - event.offsetX) < 5);
  if (near.length) change({ ion: mz[near.reduce((a, b) => (intensity[b] > intensity[a] ? b : a))].toFixed(4), peak: undefined });
};
$("typed").onsubmit = (event) => {
  event.preventDefault();
  change({ ion: $("ion").value.trim() || undefined, peak: undefined });
};
// A peak's number means nothing in another dataset, but its name or m/z does.
$("dataset").onchange = () => {
  const peak = shown.about?.peaks[view().peak], ion = peak ? peak.name || peak.mz.toFixed(4) : view().ion;
  change({ dataset: $("dataset").value, ion, peak: undefined, x: undefined, y: undefined, z: undefined });
};
$("plane").onchange = () => change({ z: $("plane").value });
$("search").oninput = filter;
$("opacity").oninput = draw;
new ResizeObserver(draw).observe($("frame"));
onhashchange = update;

async function follow() {
  const { tasks } = await ask("status").catch(() => ({ tasks: {} }));
  $("progress").textContent = Object.entries(tasks).map(([label, text]) => `${label}: ${text}`).join(" · ");
  setTimeout(follow, 700);
}

ask("datasets").then(({ names }) => {
  $("dataset").replaceChildren(...names.map((name) => new Option(name, name)));
  update();
  follow();
});
