//! The heap at its edges: hostile safe code, full and fragmented memory, and very large machines.

mod callbacks;
mod growth;
mod hostile;
mod largest_free;
mod linux;
mod options;
mod realloc;
mod runs;
mod scale;
mod shrinkers;
mod support;
mod views;
