// The tables and charts beside the view. Legends are our own, since names must not go to plotly.js.
"use strict";

const CURVE_COLOURS = ["#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2"];
const CHART_HEIGHT = 250; // in pixels

function addTable(parent, { columns, rows }) {
  const table = append(parent, "table");
  if (columns.length) {
    const heading = append(table, "tr");
    for (const title of columns) append(heading, "th", title);
  }
  for (const entries of rows) {
    const row = append(table, "tr");
    entries.forEach((text, n) => append(row, n || columns.length ? "td" : "th", text));
  }
}

// Ticks at powers of ten, or at a few round numbers on a short axis. The viewer's own would overlap.
function logarithmicTicks(values) {
  const [low, high] = rangeOf(values.map((row) => row.filter((value) => value > 0)));
  if (!(high > 6 * low)) return { nticks: 4, minorloglabels: "complete" };
  if (high > 100 * low) return { dtick: Math.ceil(Math.log10(high / low) / 6) };
  const first = Math.floor(Math.log10(low));
  const tickvals = [0, 1, 2].flatMap((n) => [1, 2, 5].map((step) => Number(`${step}e${first + n}`)));
  return { tickvals, ticktext: tickvals.map(String) };
}

function addChart(parent, chart) {
  const figure = append(parent, "figure");
  const plot = append(figure, "div");
  plot.style.height = `${CHART_HEIGHT}px`; // so that a scroll bar appears before any chart is drawn
  const legend = append(figure, "figcaption");
  const traces = chart.curves.map(({ name, x, y, is_guide: isGuide }, n) => {
    const color = isGuide ? "#222" : CURVE_COLOURS[n % CURVE_COLOURS.length];
    const entry = append(legend, "span", name);
    entry.style.setProperty("--line", `3px ${isGuide ? "dotted" : "solid"} ${color}`);
    const looks = isGuide
      ? { mode: "lines", line: { color, width: 1, dash: "dot" }, hoverinfo: "skip" }
      : { mode: chart.is_over_time ? "lines" : "lines+markers", line: { color }, hoverinfo: "x+y" };
    return { x, y, ...looks };
  });
  const axis = (text, isLogarithmic, values) => ({
    title: { text },
    exponentformat: "power",
    automargin: true,
    ...(isLogarithmic ? { type: "log", ...logarithmicTicks(values) } : {}),
  });
  const layout = {
    xaxis: axis(chart.x_title, !chart.is_over_time, chart.curves.map((curve) => curve.x)),
    yaxis: axis(chart.y_title, chart.is_logarithmic, chart.curves.map((curve) => curve.y)),
    height: CHART_HEIGHT,
    margin: { l: 60, r: 10, t: 10, b: 40 },
    showlegend: false,
  };
  return () => Plotly.newPlot(plot, traces, layout, { ...PLOT_OPTIONS, displayModeBar: false });
}

function fillSections() {
  const plots = [];
  for (const { heading, items } of content.sections) {
    const section = append(document.getElementById("sections"), "section");
    append(section, "h2", heading);
    for (const item of items) {
      if (item.curves) plots.push(addChart(section, item));
      else addTable(section, item);
    }
  }
  // The charts are drawn last, when a scroll bar has taken its share of the width.
  return Promise.all(plots.map((plot) => plot()));
}
