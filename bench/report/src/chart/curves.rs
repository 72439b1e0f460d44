//! A panel for each workload, with a curve for each allocator along the number of CPUs. The axes are
//! the same in every panel.

use anyhow::Result;
use plotters::prelude::*;

use super::{Area, Sheet, bold, colour, plain};
use crate::contender::Contender;
use crate::figure::Figure;

const GRID: RGBColor = RGBColor(0xe6, 0xe9, 0xed);

pub fn draw(figure: &Figure) -> Result<String> {
    let note = "Along the number of CPUs. Lower is better, and flat scales. Both axes are \
                logarithmic, and a count below 1 is drawn as 1.";
    // The last panel has no workload, and holds the legend.
    let panels = Vec::from_iter(figure.workloads().into_iter().map(Some).chain([None]));
    let sheet = Sheet { title: figure.quantity.title(), note, columns: 4, panel: (230, 180) };
    sheet.fill(&panels, |area, workload| match workload {
        Some(workload) => curves(area, figure, workload),
        None => legend(area, &figure.allocators()),
    })
}

fn curves(area: &Area, figure: &Figure, workload: &str) -> Result<()> {
    let counts = figure.cpu_counts();
    let most_cpus = counts.iter().copied().fold(2, usize::max);
    let highest = figure.rows.iter().map(|row| row.median).fold(10.0, f64::max);
    let mut chart = ChartBuilder::on(area)
        .caption(workload, bold(15))
        .margin(8)
        .x_label_area_size(18)
        .y_label_area_size(48)
        .build_cartesian_2d((1..most_cpus).log_scale().base(2.0), (1.0..highest).log_scale())?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(GRID)
        .axis_style(GRID)
        .label_style(plain())
        .y_label_formatter(&|count| format!("{count:.0}"))
        .draw()?;
    // Ours come first, and are drawn on top.
    for allocator in figure.allocators().into_iter().rev() {
        let point = |&cpus| Some((cpus, figure.row(workload, allocator, cpus)?.median.max(1.0)));
        let style = colour(allocator).filled().stroke_width(2);
        chart.draw_series(LineSeries::new(counts.iter().filter_map(point), style).point_size(2))?;
    }
    Ok(())
}

fn legend(area: &Area, allocators: &[Contender]) -> Result<()> {
    for (y, &allocator) in (30..).step_by(16).zip(allocators) {
        area.draw(&PathElement::new(
            [(56, y + 5), (74, y + 5)],
            colour(allocator).stroke_width(3),
        ))?;
        area.draw_text(allocator.name(), &plain(), (80, y))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::figure::Quantity;

    #[test]
    fn a_curve_is_logarithmic_and_has_a_place_for_zero() {
        let mut figure = Figure::new(Quantity::SharedWrites);
        for (cpus, writes) in [(1, 0.0), (8, 100.0), (64, 10_000.0)] {
            figure.record("pair", Contender::Slub, cpus, writes);
        }
        let svg = draw(&figure).unwrap();
        let centres = |axis: &str| {
            let centre = |rest: &str| rest.split('"').nth(1).unwrap().parse::<i32>().unwrap();
            Vec::from_iter(svg.split(axis).skip(1).map(centre))
        };
        for (axis, direction) in [(" cx=", 1), (" cy=", -1)] {
            let [first, middle, last] = centres(axis)[..] else { panic!("three points: {svg}") };
            assert!((last - first) * direction > 100, "{svg}");
            assert!(middle.abs_diff(first.midpoint(last)) <= 1, "{svg}");
        }
    }
}
