//! SVG charts: a small panel of bars for each workload, each panel on its own scale.

use std::fmt::{self, Display, Formatter};

use super::contender::Contender;
use super::figure::{self, Figure, Row, number};
use super::table::caption;

const COLUMNS: usize = 3;
pub const MARGIN: usize = 20;
const HEADER: usize = 62;
const LINE: usize = 16;
/// The width of the longest bar, and of the figure behind it.
const BAR: usize = 150;
const VALUE: usize = 60;
/// About the width of a character of a label.
const CHARACTER: f64 = 6.2;
/// A bar this many times the panel's middle one is cut short, or it would flatten the others.
const OUTLIER: f64 = 5.0;

struct Panel<'a> {
    title: &'a str,
    bars: Vec<(String, &'a Row)>,
}

pub struct Chart<'a> {
    /// A name for its file.
    pub name: String,
    title: String,
    panels: Vec<Panel<'a>>,
}

/// A figure's charts, given how many cores the host has.
pub fn charts(figure: &Figure, cores: usize) -> Vec<Chart<'_>> {
    let quantity = figure.quantity;
    let along_cpus = |allocator: Contender| Chart {
        name: format!("{}-{allocator}", quantity.name()),
        title: format!("{}, {allocator}", quantity.title()),
        panels: panels(figure, |row| (row.allocator == allocator).then(|| figure::cpus(row.cpus))),
    };
    let across_allocators = |cpus: usize| Chart {
        name: format!("{}-{cpus}", quantity.name()),
        title: caption(quantity, cpus, cores),
        panels: panels(figure, |row| (row.cpus == cpus).then(|| row.allocator.to_string())),
    };
    if quantity.shows_scaling() {
        figure.allocators().into_iter().map(along_cpus).collect()
    } else {
        figure.cpu_counts().into_iter().map(across_allocators).collect()
    }
}

/// A panel for each workload, with a bar for each row that `label` names.
fn panels(figure: &Figure, label: impl Fn(&Row) -> Option<String>) -> Vec<Panel<'_>> {
    let panel = |title| {
        let rows = figure.rows.iter().filter(|row| row.workload == title);
        let mut bars: Vec<_> = rows.filter_map(|row| Some((label(row)?, row))).collect();
        bars.sort_by_key(|(_, row)| (row.allocator, row.cpus));
        (!bars.is_empty()).then_some(Panel { title, bars })
    };
    figure.workloads().into_iter().filter_map(panel).collect()
}

impl Display for Chart<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let labels = self.panels.iter().flat_map(|panel| &panel.bars).map(|(label, _)| label.len());
        let indent = (labels.max().unwrap_or(0) as f64 * CHARACTER) as usize + 8;
        let bars = self.panels.iter().map(|panel| panel.bars.len()).max().unwrap_or(0);
        let (across, down) = (indent + BAR + VALUE, (bars + 2) * LINE);
        let width = COLUMNS * across + 2 * MARGIN;
        let height = HEADER + self.panels.len().div_ceil(COLUMNS) * down + MARGIN / 2;
        let note = "Shorter is better. Medians, with a line from least to most. Each panel has \
                    its own scale, and a pointed bar runs past it.";
        open_svg(f, (width, height), &self.title, note)?;
        for (index, panel) in self.panels.iter().enumerate() {
            let (x, y) =
                (MARGIN + indent + index % COLUMNS * across, HEADER + index / COLUMNS * down);
            writeln!(f, "<g transform=\"translate({x} {y})\">\n{panel}</g>")?;
        }
        writeln!(f, "</svg>")
    }
}

/// Starts a chart of some size, with its title and a note below that.
pub fn open_svg(
    f: &mut Formatter<'_>,
    (width, height): (usize, usize),
    title: &str,
    note: &str,
) -> fmt::Result {
    let title = escape(title);
    writeln!(
        f,
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="11" fill="#24292f">
<title>{title}</title>
<rect width="{width}" height="{height}" fill="#fff"/>
<text x="{MARGIN}" y="28" font-size="16" font-weight="bold">{title}</text>
<text x="{MARGIN}" y="46" fill="#57606a">{note}</text>"##
    )
}

impl Panel<'_> {
    /// The value of a bar of full length.
    fn scale(&self) -> f64 {
        let mut medians: Vec<_> = self.bars.iter().map(|(_, row)| row.median).collect();
        medians.sort_by(f64::total_cmp);
        let limit = OUTLIER * medians[medians.len() / 2];
        medians.into_iter().filter(|&median| median <= limit).fold(f64::EPSILON, f64::max)
    }
}

impl Display for Panel<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            r#"<text y="11" font-size="12" font-weight="bold">{}</text>"#,
            escape(self.title)
        )?;
        let scale = self.scale();
        let length = |value: f64| (value / scale).min(1.0) * BAR as f64;
        for (line, (label, row)) in (1..).zip(&self.bars) {
            let (top, colour) = (line * LINE + 2, colour(row.allocator));
            let [least, median, most] = [row.min, row.median, row.max].map(length);
            let point = if row.median > scale { 7.0 } else { 0.0 };
            let (middle, baseline) = (top + 6, top + 10);
            writeln!(
                f,
                r##"<text x="-6" y="{baseline}" text-anchor="end">{label}</text><path d="M0 {top}h{median:.1}l{point} 6l-{point} 6H0z" fill="{colour}"/><path d="M{least:.1} {middle}H{most:.1}" stroke="#24292f"/><text x="{:.1}" y="{baseline}">{}</text>"##,
                most + point + 4.0,
                number(row.median),
            )?;
        }
        Ok(())
    }
}

pub fn colour(allocator: Contender) -> &'static str {
    match allocator {
        Contender::Slub => "#0b62b8",
        Contender::Sheaves => "#62b0ec",
        Contender::Linux => "#e69f00",
        Contender::Linux7 => "#c8480b",
        Contender::LinuxOnSlub => "#00795a",
        Contender::LinuxOnSheaves => "#5cc9a7",
        Contender::Slab | Contender::Slob | Contender::CasFloor => "#ccd2d9",
        _ => "#97a1ac",
    }
}

pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

#[cfg(test)]
mod tests {
    use super::super::figure::Quantity;
    use super::*;

    #[test]
    fn bars_are_in_proportion_but_for_an_outlier_and_names_stay_text() {
        let mut figure = Figure::new(Quantity::Instructions);
        for (allocator, cost) in
            [(Contender::Slub, 40.0), (Contender::Linux, 120.0), (Contender::Slob, 9e4)]
        {
            figure.record("<a&b>", allocator, 1, cost);
        }
        let svg = charts(&figure, 2)[0].to_string();
        for part in ["h50.0l0 6", "h150.0l0 6", "h150.0l7 6", ">90000<", "&lt;a&amp;b&gt;"] {
            assert!(svg.contains(part), "no {part} in {svg}");
        }
    }
}
