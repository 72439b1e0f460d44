//! Turns the benchmark's samples into tables and charts. It builds and runs nothing.
//!
//! A mode of `cargo xtask bench` records its samples in a [`Figure`] for each [`Quantity`], and
//! gathers those in a [`Report`].

mod chart;
mod contender;
mod figure;
mod group;
mod ratio;
mod statistics;
mod summary;
mod table;
mod tables;

pub use chart::Chart;
pub use contender::Contender;
pub use figure::{Figure, Quantity, Row, WHOLE_SYSTEM, cpus, number};
pub use table::Table;

/// What a mode found.
pub struct Report {
    /// What was measured, and with what.
    pub setting: String,
    /// One for each quantity.
    pub figures: Vec<Figure>,
    /// The mode's own tables, which follow those of the figures.
    pub details: Vec<Table>,
}

impl Report {
    /// Every table, for a host with so many `cores`. The summary is last, where a terminal shows it.
    pub fn markdown(&self, processor: &str, cores: usize) -> String {
        let tables = self.figures.iter().flat_map(|figure| tables::of(figure, cores));
        let summaries = self.figures.iter().filter_map(|figure| summary::of(figure, cores));
        let mut text = format!("{}\nHost: {processor}, {cores} cores.\n", self.setting);
        for table in tables.chain(self.details.iter().cloned()).chain(summaries) {
            text += &format!("\n{table}");
        }
        text
    }

    /// The rows that are a cost per operation.
    pub fn costs(&self) -> Vec<&Row> {
        let costs = self.figures.iter().filter(|figure| figure.quantity.is_cost());
        costs.flat_map(|figure| &figure.rows).collect()
    }

    /// Every chart, for a host with so many `cores`.
    pub fn charts(&self, cores: usize) -> anyhow::Result<Vec<Chart>> {
        self.figures.iter().flat_map(|figure| chart::of(figure, cores)).collect()
    }
}
