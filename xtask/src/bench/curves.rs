//! An SVG chart of curves: a panel for each workload, with a curve for each allocator along the
//! number of CPUs. Both axes are logarithmic, and the same in every panel.

use std::fmt::{self, Display, Formatter};

use super::chart::{MARGIN, colour, escape, open_svg};
use super::contender::Contender;
use super::figure::{self, Figure, number};

const COLUMNS: usize = 4;
const HEADER: usize = 86;
/// The size of a panel's plot, and the room for its labels on the left, above and below.
const WIDTH: usize = 170;
const HEIGHT: usize = 120;
const LEFT: usize = 58;
const ABOVE: usize = 24;
const BELOW: usize = 26;
/// The width of an entry of the legend.
const KEY: usize = 112;

pub struct Curves<'a> {
    figure: &'a Figure,
    /// The powers of ten that the vertical axis spans.
    decades: u32,
    fewest_cpus: usize,
    most_cpus: usize,
}

impl<'a> Curves<'a> {
    pub fn new(figure: &'a Figure) -> Self {
        let highest = figure.rows.iter().map(|row| row.median).fold(10.0, f64::max);
        let cpus = || figure.rows.iter().map(|row| row.cpus);
        Self {
            figure,
            decades: highest.log10().ceil() as u32,
            fewest_cpus: cpus().min().unwrap_or(1),
            most_cpus: cpus().max().unwrap_or(1),
        }
    }

    fn x(&self, cpus: usize) -> f64 {
        let doublings = |cpus: usize| (cpus as f64 / self.fewest_cpus as f64).log2();
        WIDTH as f64 * doublings(cpus) / doublings(self.most_cpus).max(1.0)
    }

    /// One is added, so that zero has a place.
    fn y(&self, value: f64) -> f64 {
        HEIGHT as f64 * (1.0 - value.ln_1p() / 10_f64.powi(self.decades as i32).ln_1p())
    }

    fn axes(&self, f: &mut Formatter<'_>) -> fmt::Result {
        for value in [0].into_iter().chain((1..=self.decades).map(|power| 10_u64.pow(power))) {
            let y = self.y(value as f64);
            writeln!(
                f,
                r##"<path d="M0 {y:.1}h{WIDTH}" stroke="#e6e9ed"/><text x="-7" y="{:.1}" text-anchor="end">{value}</text>"##,
                y + 4.0
            )?;
        }
        self.figure.cpu_counts().into_iter().try_for_each(|cpus| {
            let (x, y) = (self.x(cpus), HEIGHT + 16);
            writeln!(f, r#"<text x="{x:.1}" y="{y}" text-anchor="middle">{cpus}</text>"#)
        })
    }

    fn curve(&self, f: &mut Formatter<'_>, workload: &str, allocator: Contender) -> fmt::Result {
        let mut points = String::new();
        for cpus in self.figure.cpu_counts() {
            let Some(value) = self.figure.median(workload, allocator, cpus) else { continue };
            let (x, y, colour) = (self.x(cpus), self.y(value), colour(allocator));
            points += &format!("{x:.1},{y:.1} ");
            writeln!(
                f,
                r#"<circle cx="{x:.1}" cy="{y:.1}" r="2.5" fill="{colour}"><title>{allocator}, {}: {}</title></circle>"#,
                figure::cpus(cpus),
                number(value)
            )?;
        }
        writeln!(f, r#"<polyline points="{}" {}/>"#, points.trim_end(), stroke(allocator))
    }
}

/// The baselines have one colour, so `slob` is dashed.
fn stroke(allocator: Contender) -> String {
    let dashes = if allocator == Contender::Slob { r#" stroke-dasharray="4 3""# } else { "" };
    format!(r#"fill="none" stroke="{}" stroke-width="2"{dashes}"#, colour(allocator))
}

impl Display for Curves<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (workloads, allocators) = (self.figure.workloads(), self.figure.allocators());
        let (across, down) = (LEFT + WIDTH, ABOVE + HEIGHT + BELOW);
        let size =
            (COLUMNS * across + 2 * MARGIN, HEADER + workloads.len().div_ceil(COLUMNS) * down);
        let note = "Along the number of CPUs. Lower is better, and flat scales. Both axes are logarithmic.";
        open_svg(f, size, self.figure.quantity.title(), note)?;
        for (index, &allocator) in allocators.iter().enumerate() {
            let (x, stroke) = (MARGIN + index * KEY, stroke(allocator));
            writeln!(
                f,
                r#"<path d="M{x} 66h18" {stroke}/><text x="{}" y="70">{allocator}</text>"#,
                x + 22
            )?;
        }
        for (index, workload) in workloads.into_iter().enumerate() {
            let (x, y) =
                (MARGIN + LEFT + index % COLUMNS * across, HEADER + ABOVE + index / COLUMNS * down);
            writeln!(
                f,
                r#"<g transform="translate({x} {y})"><text y="-10" font-size="12" font-weight="bold">{}</text>"#,
                escape(workload)
            )?;
            self.axes(f)?;
            // Ours come first, and are drawn on top.
            allocators
                .iter()
                .rev()
                .try_for_each(|&allocator| self.curve(f, workload, allocator))?;
            writeln!(f, "</g>")?;
        }
        writeln!(f, "</svg>")
    }
}

#[cfg(test)]
mod tests {
    use super::super::figure::Quantity;
    use super::*;

    #[test]
    fn a_curve_runs_from_zero_at_the_fewest_cpus_to_the_top_at_the_most() {
        let mut figure = Figure::new(Quantity::SharedWrites);
        for (cpus, writes) in [(1, 0.0), (8, 0.0), (64, 1000.0)] {
            figure.record("pair", Contender::Slub, cpus, writes);
        }
        let svg = Curves::new(&figure).to_string();
        assert!(svg.contains(r#"points="0.0,120.0 85.0,120.0 170.0,0.0""#), "{svg}");
    }
}
