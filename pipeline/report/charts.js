"use strict";
// Plotly reads markup in its labels, so no name from the log is ever given to it.

const data = JSON.parse(document.getElementById("data").textContent);
const [BLUE, GREY, BAND] = ["#1c4f9c", "#566070", "rgba(28, 79, 156, 0.18)"];
const ARMS = [BLUE, "#c2570c", "#17693a", "#8a3ffc", "#a3231b", "#007d8a", "#7a5c00", GREY];
const P_FLOOR = 1e-6;

const utc = (time) => new Date(time).toISOString().slice(0, -1);

// One comparison's points. Base64 is cut at whole groups of 3 bytes, so only those points are decoded.
function pointsOf(index) {
  const points = {};
  for (const [name, { width, bytes }] of Object.entries(data.series)) {
    const [from, to] = [data.starts[index] * width, data.starts[index + 1] * width];
    const text = atob(bytes.slice(Math.floor(from / 3) * 4, Math.ceil(to / 3) * 4));
    const { buffer } = Uint8Array.from(text.substr(from % 3, to - from), (char) => char.charCodeAt(0));
    const values = width === 8 ? new Float64Array(buffer) : new Float32Array(buffer);
    points[name] = Array.from(values, (value) => (Number.isFinite(value) ? value : null));
  }
  points.x = points.time.map((time) => (time === null ? "the whole log" : utc(time)));
  return points;
}

function line(name, x, y, color, dash = "solid") {
  const lone = y.filter((value) => value !== null).length === 1;
  const marker = { color, size: 9, symbol: dash === "solid" ? "circle" : "square-open" };
  return { name, x, y, mode: lone ? "markers" : "lines", marker, line: { color, dash, width: 2 } };
}

function level(y) {
  return { type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color: "#000", width: 1 } };
}

// A closed outline for each stretch of windows that has an interval.
function band(x, low, high) {
  const outline = { x: [], y: [] };
  for (let start = 0, end = 0; start < x.length; start = ++end) {
    while (end < x.length && low[end] !== null) end++;
    const times = x.slice(start, end);
    if (!times.length) continue;
    outline.x.push(...times, ...times.reverse(), null);
    outline.y.push(...low.slice(start, end), ...high.slice(start, end).reverse(), null);
  }
  const width = x.length === 1 ? 6 : 1;
  const style = { mode: "lines", fill: "toself", fillcolor: BAND, line: { color: "#8fa8cf", width } };
  return { name: "interval", ...outline, ...style, hoverinfo: "skip" };
}

function effectChart({ x, effect, adjusted_ci_low: low, adjusted_ci_high: high }) {
  // The first intervals are so wide that they would flatten the rest.
  const settled = Math.floor(x.length / 5);
  const seen = [effect, low, high].flatMap((values) => values.slice(settled)).filter((value) => value !== null);
  const [least, most] = [Math.min(0, ...seen), Math.max(0, ...seen)];
  const room = (most - least) / 10 || 1;
  const ends = low.map((end, at) => (end === null ? "" : ` (${end.toPrecision(3)} to ${high[at]?.toPrecision(3)})`));
  const trace = { ...line("effect", x, effect, BLUE), text: ends, hovertemplate: "%{y:.3g}%{text}<extra></extra>" };
  return { traces: [band(x, low, high), trace], yaxis: { range: [least - room, most + room] }, shapes: [level(0)] };
}

function evidenceChart({ x, p_value: p, q_value: q }) {
  const trace = (name, values, color, dash) => ({
    ...line(name, x, values.map((value) => (value === null ? null : Math.max(value, P_FLOOR))), color, dash),
    text: values.map((value) => (value < P_FLOOR ? `under ${P_FLOOR}` : value.toPrecision(3))),
    hovertemplate: "%{text}",
  });
  const lowest = Math.min(data.alpha / 5, Math.max(P_FLOOR, Math.min(...p.map((value) => value ?? 1))));
  const tickvals = [1, 0.1, 0.01, 0.001, 0.0001, 0.00001, P_FLOOR];
  const ticktext = tickvals.map((tick) => (tick === P_FLOOR ? "≤" : "") + tick);
  const yaxis = { type: "log", range: [Math.log10(lowest) - 0.2, 0.15], tickvals, ticktext };
  const alpha = { ...level(data.alpha), label: { text: `alpha ${data.alpha}`, textposition: "end", yanchor: "top" } };
  return { traces: [trace("q", q, BLUE), trace("p", p, GREY, "dot")], yaxis, shapes: [alpha] };
}

function meansChart({ x, mean_control: control, mean_variant: variant, statistic }) {
  const traces = [line(`variant's ${statistic}`, x, variant, BLUE), line(`control's ${statistic}`, x, control, GREY, "dot")];
  return { traces, yaxis: { hoverformat: ".4~g" } };
}

function visitorsChart({ x, n_control: control, n_variant: variant }) {
  const traces = [line("variant", x, variant, BLUE), line("control", x, control, GREY, "dot")];
  return { traces, yaxis: { rangemode: "tozero", hoverformat: ",d" } };
}

function plot(place, { traces, yaxis, shapes = [], ...more }) {
  if (!window.Plotly) {
    // Parsing the library takes a while, so it waits for the first chart.
    const library = document.createElement("script");
    library.textContent = document.getElementById("plotly").textContent;
    document.head.append(library);
  }
  const lone = traces.at(-1).x.length === 1;
  const layout = {
    shapes,
    xaxis: { type: lone ? "category" : "date", nticks: 5, showgrid: false, automargin: true },
    yaxis: { zeroline: false, automargin: true, ...yaxis },
    margin: { l: 10, r: 10, t: 24, b: 10 },
    font: { family: "system-ui, sans-serif", size: 11, color: GREY },
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom", traceorder: "normal" },
    hovermode: "x unified",
    // On a phone a drag must scroll the page.
    dragmode: matchMedia("(pointer: fine)").matches && "zoom",
    ...more,
  };
  Plotly.newPlot(place, traces, layout, { displayModeBar: false, responsive: true });
}

function drawCharts(comparison, index) {
  comparison.append(document.getElementById("charts").content.cloneNode(true));
  const { statistic } = comparison.dataset;
  comparison.querySelector("figcaption span").textContent = statistic;
  const [points, places] = [{ ...pointsOf(index), statistic }, comparison.querySelectorAll("figure > div")];
  [effectChart, meansChart, evidenceChart, visitorsChart].forEach((chart, at) => plot(places[at], chart(points)));
}

// The lift and its interval in each period after exposure.
function drawAges(details) {
  const points = JSON.parse(details.dataset.points);
  const [x, lift, low, high] = [0, 1, 2, 3].map((at) => points.map((point) => point[at]));
  const reach = (ends) => ends.map((end, at) => (end === null || lift[at] === null ? 0 : Math.abs(end - lift[at])));
  const error_y = { array: reach(high), arrayminus: reach(low), color: "#8fa8cf", width: 3 };
  const trace = { ...line("lift", x, lift, BLUE), mode: "lines+markers", error_y, hovertemplate: "%{y:+.1%}<extra></extra>" };
  const [figure, place] = ["figure", "div"].map((tag) => document.createElement(tag));
  figure.append(place);
  details.firstElementChild.after(figure);
  const xaxis = { type: "category", nticks: 10, showgrid: false, automargin: true, title: { text: "time after exposure" } };
  const yaxis = { tickformat: "+.3~%", rangemode: "tozero" };
  plot(place, { traces: [trace], xaxis, yaxis, shapes: [level(0)], margin: { l: 10, r: 10, t: 4, b: 10 }, showlegend: false });
}

// The largest arms, each as a step that lasts its period. The page itself holds the legend, since it has names.
function drawShares(details) {
  const { from, until, visitors } = JSON.parse(details.dataset.shares);
  const sum = (counts) => counts.reduce((total, count) => total + count, 0);
  const totals = from.map((_, at) => sum(Object.values(visitors).map((counts) => counts[at])));
  const arms = Object.entries(visitors).sort((a, b) => sum(b[1]) - sum(a[1])).slice(0, ARMS.length);
  const [legend, figure, place] = ["p", "figure", "div"].map((tag) => document.createElement(tag));
  const x = [...from, until].map(utc);
  const traces = arms.map(([arm, counts], at) => {
    const key = Object.assign(document.createElement("bdi"), { className: "key", textContent: arm });
    key.style.borderColor = ARMS[at];
    legend.append(key);
    const shares = counts.map((count, period) => count / totals[period]);
    const trace = line(`arm ${at}`, x, [...shares, shares.at(-1)], ARMS[at]);
    trace.line.shape = "hv";
    return { ...trace, customdata: [...counts, counts.at(-1)], hovertemplate: "%{y:.1%} (%{customdata:,})<extra></extra>" };
  });
  const shapes = JSON.parse(details.dataset.moved).map(utc).map((time) => (
    { type: "line", yref: "paper", x0: time, x1: time, y0: 0, y1: 1, line: { color: "#000", width: 1, dash: "dash" } }
  ));
  figure.append(place);
  details.append(legend, figure);
  const margin = { l: 10, r: 10, t: 4, b: 10 };
  plot(place, { traces, yaxis: { tickformat: ".0%", rangemode: "tozero" }, shapes, margin, showlegend: false });
}
