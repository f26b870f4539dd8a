//! Draws a panel for each trace, with a line for each cache over that trace's capacities.

use std::fmt::{self, Write};

use crate::input::{Cell, Peers};

const COLUMNS: usize = 4;
const PANEL: (f64, f64) = (240.0, 180.0);
/// Room for the labels around a panel's lines: left, right, top and bottom.
const MARGIN: (f64, f64, f64, f64) = (36.0, 24.0, 26.0, 26.0);
const HEADING: f64 = 56.0;
/// From Okabe and Ito's palette, which colour-blind readers can tell apart.
const PEER_COLOURS: [&str; 6] = [
    "#000000", "#999999", "#0072b2", "#009e73", "#cc79a7", "#56b4e9",
];
const OUR_STROKE: &str = r##"stroke="#d55e00" stroke-width="3""##;

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

/// The last series is ours.
fn stroke(series: usize, peers: &Peers) -> String {
    match PEER_COLOURS[series % PEER_COLOURS.len()] {
        _ if series == peers.names.len() => OUR_STROKE.to_owned(),
        colour => format!(r#"stroke="{colour}" stroke-width="1.3""#),
    }
}

pub fn draw(peers: &Peers, ours: &[f64]) -> Result<String, fmt::Error> {
    let cells: Vec<_> = peers.cells.iter().zip(ours.iter().copied()).collect();
    let traces: Vec<_> = cells
        .chunk_by(|one, next| one.0.trace == next.0.trace)
        .collect();
    let (width, height) = (
        PANEL.0 * COLUMNS as f64,
        HEADING + PANEL.1 * traces.len().div_ceil(COLUMNS) as f64,
    );
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif" font-size="11">"#
    );
    writeln!(svg, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
    writeln!(
        svg,
        r#"<text x="12" y="20" font-size="14">Hit ratio in percent, by capacity in entries</text>"#
    )?;
    for (series, name) in peers
        .names
        .iter()
        .map(String::as_str)
        .chain(["cortado"])
        .enumerate()
    {
        let (x, stroke, name) = (12 + 120 * series, stroke(series, peers), escaped(name));
        writeln!(
            svg,
            r#"<path d="M{x} 38h22" {stroke}/><text x="{}" y="42">{name}</text>"#,
            x + 28
        )?;
    }
    for (index, trace) in traces.iter().enumerate() {
        let (x, y) = (
            PANEL.0 * (index % COLUMNS) as f64,
            HEADING + PANEL.1 * (index / COLUMNS) as f64,
        );
        writeln!(svg, r#"<g transform="translate({x} {y})">"#)?;
        panel(&mut svg, peers, trace)?;
        writeln!(svg, "</g>")?;
    }
    Ok(svg + "</svg>\n")
}

fn panel(svg: &mut String, peers: &Peers, cells: &[(&Cell, f64)]) -> fmt::Result {
    let ratio =
        |(cell, ours): &(&Cell, f64), series: usize| *cell.ratios.get(series).unwrap_or(ours);
    let all = || {
        cells
            .iter()
            .flat_map(|cell| (0..=peers.names.len()).map(move |series| ratio(cell, series)))
    };
    let low = (all().fold(100.0, f64::min) / 10.0).floor() * 10.0;
    let high = ((all().fold(0.0, f64::max) / 10.0).ceil() * 10.0).max(low + 10.0);
    let (left, right, top, bottom) = (MARGIN.0, PANEL.0 - MARGIN.1, MARGIN.2, PANEL.1 - MARGIN.3);
    let x = |at: usize| left + (right - left) * at as f64 / (cells.len() - 1).max(1) as f64;
    let y = |ratio: f64| bottom - (bottom - top) * (ratio - low) / (high - low);

    writeln!(
        svg,
        r#"<text x="{left}" y="16" font-weight="bold">{}</text>"#,
        escaped(&cells[0].0.trace)
    )?;
    for level in [low, low.midpoint(high), high] {
        let y = y(level);
        writeln!(
            svg,
            r##"<path d="M{left} {y}H{right}" stroke="#ddd"/><text x="{}" y="{}" text-anchor="end">{level}</text>"##,
            left - 5.0,
            y + 4.0
        )?;
    }
    for (at, (cell, _)) in cells.iter().enumerate() {
        writeln!(
            svg,
            r#"<text x="{:.1}" y="{}" text-anchor="middle">{}</text>"#,
            x(at),
            bottom + 15.0,
            cell.capacity
        )?;
    }
    // Ours first, so that its thick line hides no other.
    for series in (0..=peers.names.len()).rev() {
        let points = cells
            .iter()
            .enumerate()
            .map(|(at, cell)| format!("{:.1},{:.1} ", x(at), y(ratio(cell, series))));
        writeln!(
            svg,
            r#"<polyline points="{}" fill="none" {}/>"#,
            points.collect::<String>(),
            stroke(series, peers)
        )?;
    }
    Ok(())
}
