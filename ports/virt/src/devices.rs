//! The device tree's nodes that are in use, and their addresses as the CPU sees them.

use core::ops::Range;

use fdt::Fdt;
use fdt::node::FdtNode;

use crate::host;

/// A node, and the way to it from the root.
pub struct Device<'a> {
    pub node: FdtNode<'a, 'a>,
    pub bus: Option<&'a Device<'a>>,
}

/// Calls `visit` with each node, unless it or one above it has a `status` that is not "okay".
pub fn for_each(tree: &Fdt<'_>, visit: &mut dyn FnMut(&Device<'_>)) {
    fn descend(device: &Device<'_>, visit: &mut dyn FnMut(&Device<'_>)) {
        if matches!(device.text("status"), None | Some("okay" | "ok")) {
            visit(device);
            for node in device.node.children() {
                descend(&Device { node, bus: Some(device) }, visit);
            }
        }
    }
    let node = tree.find_node("/").expect("a device tree has a root");
    descend(&Device { node, bus: None }, visit);
}

impl Device<'_> {
    /// A property that is a string.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.node.property(name)?.as_str()
    }

    /// Whether it is a child of the root's child `name`.
    pub fn is_under(&self, name: &str) -> bool {
        let is_root = |device: &Device<'_>| device.bus.is_none();
        self.bus.is_some_and(|bus| bus.node.name == name && bus.bus.is_some_and(is_root))
    }

    /// Its `reg`, as physical addresses.
    pub fn addresses(&self) -> impl Iterator<Item = Range<usize>> {
        self.node.raw_reg().into_iter().flatten().map(|reg| {
            let (start, bytes) = (self.number(reg.address), self.number(reg.size));
            self.translate(start..start.saturating_add(bytes))
        })
    }

    /// Takes addresses on this device's bus up to the root, by the `ranges` of each bus on the way.
    fn translate(&self, mut span: Range<usize>) -> Range<usize> {
        let (name, mut bus) = (self.node.name, self.bus);
        while let Some((inner, outer)) = bus.and_then(|bus| Some((bus.node, bus.bus?))) {
            let Some(ranges) = inner.property("ranges") else {
                host::fail(format_args!("{name} has no address: {} has no `ranges`", inner.name));
            };
            let child = 4 * inner.cell_sizes().address_cells;
            let parent = 4 * outer.node.cell_sizes().address_cells;
            let size = 4 * inner.cell_sizes().size_cells;
            let through = |window: &[u8]| {
                let offset = span.start.checked_sub(self.number(&window[..child]))?;
                let start = self.number(&window[child..child + parent]).checked_add(offset)?;
                let room = self.number(&window[child + parent..]).checked_sub(offset)?;
                (span.len() <= room).then(|| start..start.saturating_add(span.len()))
            };
            // An empty `ranges` leaves addresses as they are.
            if !ranges.value.is_empty() {
                span = ranges
                    .value
                    .chunks_exact(child + parent + size)
                    .find_map(through)
                    .unwrap_or_else(|| {
                        host::fail(format_args!(
                            "{name} lies outside the `ranges` of {}",
                            inner.name
                        ))
                    });
            }
            bus = Some(outer);
        }
        span
    }

    fn number(&self, cells: &[u8]) -> usize {
        if cells.len() > size_of::<usize>() {
            host::fail(format_args!("an address of {} has more than two cells", self.node.name));
        }
        cells.iter().fold(0, |number, &byte| number << 8 | usize::from(byte))
    }
}
