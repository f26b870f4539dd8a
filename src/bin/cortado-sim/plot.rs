//! Hit ratio against capacity, as SVG. Capacity is on a logarithmic axis.

use crate::outcome::Curve;
use crate::policy::Policy;
use crate::report::Report;

// The picture, and the edges of the chart within it, in pixels.
const WIDTH: f64 = 820.0;
const HEIGHT: f64 = 500.0;
const LEFT: f64 = 72.0;
const RIGHT: f64 = 660.0;
const TOP: f64 = 76.0;
const BOTTOM: f64 = 436.0;
const LEGEND_STEP: f64 = 22.0;
/// The least distance between two labels of capacity: a little over the widest.
const LABEL_WIDTH: f64 = 72.0;
/// Characters of the input's name that fit above the chart.
const TITLE_LENGTH: usize = 60;
const GRID: &str = r##"stroke="#e2e2e2""##;
const CENTRED: &str = r#"text-anchor="middle""#;

pub fn draw(report: &Report) -> String {
    let curves = &report.results.curves;
    let axes = Axes::around(report);
    let name: String = report.name.chars().take(TITLE_LENGTH).collect();
    let cut = if name == report.name { "" } else { "…" };
    let title = format!("Hit ratio: {name}{cut}");
    let mut parts = vec![
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" font-size="13" fill="#222">"##
        ),
        format!("<title>{}</title>", escape(&title)),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        text(LEFT, 30.0, r#"font-size="17" font-weight="bold""#, &title),
        text(LEFT, 52.0, r##"fill="#666""##, &report.summary()),
    ];
    parts.extend(axes.grid(report));
    if let Some(target) = report.results.target {
        let y = axes.y(target.percent);
        parts.push(line(
            (LEFT, y),
            (RIGHT, y),
            r##"stroke="#666" stroke-dasharray="2 3""##,
        ));
        parts.push(text(
            LEFT + 6.0,
            y - 6.0,
            "",
            &format!("target {}%", target.percent),
        ));
    }
    for (index, curve) in curves.iter().enumerate() {
        parts.extend(axes.curve(curve));
        let y = TOP + 8.0 + LEGEND_STEP * index as f64;
        parts.push(line(
            (RIGHT + 20.0, y),
            (RIGHT + 46.0, y),
            &stroke(curve.policy),
        ));
        parts.push(text(RIGHT + 54.0, y + 4.0, "", &curve.policy.to_string()));
    }
    parts.join("\n") + "\n</svg>\n"
}

struct Axes {
    smallest: u64,
    largest: u64,
    /// The percentage at the top of the chart: a multiple of ten.
    ceiling: u32,
}

impl Axes {
    fn around(report: &Report) -> Self {
        let outcomes = report
            .results
            .curves
            .iter()
            .flat_map(|curve| &curve.outcomes);
        let capacities = outcomes.clone().map(|one| one.capacity);
        let target = report.results.target.map_or(1.0, |target| target.percent);
        let highest = outcomes
            .map(|one| 100.0 * one.hit_ratio())
            .fold(target, f64::max);
        Self {
            smallest: capacities.clone().min().unwrap_or(0),
            largest: capacities.max().unwrap_or(0),
            ceiling: (highest.ceil() as u32).next_multiple_of(10),
        }
    }

    fn x(&self, capacity: u64) -> f64 {
        // Zero has no logarithm, so it stands one doubling to the left of 1.
        let log = |capacity: u64| (capacity as f64).max(0.5).ln();
        let span = log(self.largest) - log(self.smallest);
        let share = if span > 0.0 {
            (log(capacity) - log(self.smallest)) / span
        } else {
            0.5
        };
        LEFT + share * (RIGHT - LEFT)
    }

    fn y(&self, percent: f64) -> f64 {
        BOTTOM - percent / f64::from(self.ceiling) * (BOTTOM - TOP)
    }

    fn grid(&self, report: &Report) -> Vec<String> {
        let mut parts = Vec::new();
        let step = if self.ceiling <= 20 { 2 } else { 10 };
        for percent in (0..=self.ceiling).step_by(step) {
            let y = self.y(percent.into());
            parts.push(line((LEFT, y), (RIGHT, y), GRID));
            parts.push(text(
                LEFT - 10.0,
                y + 4.0,
                r#"text-anchor="end""#,
                &format!("{percent}%"),
            ));
        }
        let range = self.smallest..self.largest;
        let round = report
            .spool
            .unit()
            .round_numbers()
            .filter(|one| range.contains(one));
        let mut labelled = Vec::new();
        for capacity in [self.smallest, self.largest].into_iter().chain(round) {
            let x = self.x(capacity);
            if labelled
                .iter()
                .all(|other: &f64| (x - other).abs() >= LABEL_WIDTH)
            {
                labelled.push(x);
                parts.push(line((x, TOP), (x, BOTTOM + 5.0), GRID));
                parts.push(text(
                    x,
                    BOTTOM + 22.0,
                    CENTRED,
                    &report.spool.unit().short(capacity),
                ));
            }
        }
        let caption = format!("capacity in {} (log scale)", report.spool.unit().name());
        parts.push(text(LEFT.midpoint(RIGHT), BOTTOM + 48.0, CENTRED, &caption));
        parts
    }

    fn curve(&self, curve: &Curve) -> Vec<String> {
        let outcomes = curve.outcomes.iter();
        let points = outcomes.map(|one| (self.x(one.capacity), self.y(100.0 * one.hit_ratio())));
        let path: String = points
            .clone()
            .map(|(x, y)| format!("{x:.1},{y:.1} "))
            .collect();
        let (stroke, fill) = (stroke(curve.policy), colour(curve.policy));
        let dot = |(x, y)| format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{fill}"/>"#);
        let path = format!(r#"<polyline points="{path}" fill="none" {stroke}/>"#);
        points.map(dot).chain([path]).collect()
    }
}

/// From Okabe and Ito's palette, which colour-blind readers can tell apart.
fn colour(policy: Policy) -> &'static str {
    match policy {
        Policy::Adaptive => "#d55e00",
        Policy::HillClimbing => "#e69f00",
        Policy::Lru => "#0072b2",
        Policy::Fifo => "#56b4e9",
        Policy::Lfu => "#009e73",
        Policy::Optimum => "#000000",
    }
}

fn stroke(policy: Policy) -> String {
    let dashes = if policy == Policy::Optimum {
        "6 4"
    } else {
        "none"
    };
    format!(
        r#"stroke="{}" stroke-width="2" stroke-dasharray="{dashes}""#,
        colour(policy)
    )
}

fn line((x1, y1): (f64, f64), (x2, y2): (f64, f64), style: &str) -> String {
    format!(r#"<line x1="{x1:.1}" y1="{y1:.1}" x2="{x2:.1}" y2="{y2:.1}" {style}/>"#)
}

fn text(x: f64, y: f64, style: &str, words: &str) -> String {
    format!(
        r#"<text x="{x:.1}" y="{y:.1}" {style}>{}</text>"#,
        escape(words)
    )
}

/// For an element's content. No attribute holds the user's text.
fn escape(words: &str) -> String {
    words
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}
